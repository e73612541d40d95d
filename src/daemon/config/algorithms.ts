import { MAX_PRIORITY } from '../../device/device.js';

export interface AlgorithmChoice {
  readonly name: string;
  /** `key=value` words for algorithm_params. */
  readonly parameters: readonly string[];
}

const RECOMPRESS_KEYS = ['type', 'threshold', 'max_pages', 'algo', 'priority'];

function parseParameters(text: string): string[] {
  const words = text.replace(/\s*=\s*/g, '=').split(/[\s,]+/);
  return words
    .filter((word) => word !== '')
    .map((word) => word.replace(/^[^=]*/, (key) => key.toLowerCase()));
}

function keyOf(parameter: string): string {
  return parameter.split('=')[0];
}

/**
 * Reads `lz4 zstd(level=3)`: the primary algorithm, then the secondaries. Names and parameters are checked
 * when they are written to the device.
 */
export function parseAlgorithms(text: string): AlgorithmChoice[] {
  const choices: AlgorithmChoice[] = [];
  const item = /[\s,]*(?:([^\s,()]+)|\(([^()]*)\))/y;
  const trimmed = text.replace(/[\s,]+$/, '');
  while (item.lastIndex < trimmed.length) {
    const match = item.exec(trimmed);
    if (!match) throw new Error('brackets must come in pairs, as in "lz4 zstd(level=3)"');
    if (match[1] !== undefined) {
      choices.push({ name: match[1].toLowerCase(), parameters: [] });
      continue;
    }
    const parameters = parseParameters(match[2]);
    // zram-generator writes a lone `(type=idle)` to `recompress` once, while the device is still empty.
    const standsAlone = /^[\s,]/.test(match[0]);
    if (standsAlone && parameters.every((word) => RECOMPRESS_KEYS.includes(keyOf(word)))) continue;
    const last = choices.pop();
    if (!last) throw new Error('parameters follow the name of their algorithm, as in "zstd(level=3)"');
    const stray = parameters.find((word) => !['level', 'dict'].includes(keyOf(word)));
    if (stray !== undefined) throw new Error(`an algorithm takes level= and dict=, not "${stray}"`);
    choices.push({ name: last.name, parameters: [...last.parameters, ...parameters] });
  }
  if (choices.length === 0) throw new Error('name an algorithm, such as lz4 or zstd');
  if (choices.length > MAX_PRIORITY + 1) {
    throw new Error(`a device takes one primary algorithm and at most ${MAX_PRIORITY} secondaries`);
  }
  return choices;
}

export function formatAlgorithms(choices: readonly AlgorithmChoice[]): string {
  return choices
    .map(({ name, parameters }) => (parameters.length > 0 ? `${name}(${parameters.join(',')})` : name))
    .join(' ');
}
