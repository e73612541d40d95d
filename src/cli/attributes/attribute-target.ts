import { ErrnoError } from '../../linux/errno.js';
import { CommandError, EXIT_USAGE } from '../errors.js';

const DEVICE = /^(?:(?:\/dev\/)?zram)?(\d+)$/;

export interface Target {
  /** As in `zram0/disksize`. */
  readonly path: string;
  /** The words after the attribute. */
  readonly rest: readonly string[];
}

function directoryNamedBy(word: string): string | undefined {
  if (word === 'zram-control') return word;
  const number = DEVICE.exec(word)?.[1];
  return number && `zram${number}`;
}

/** Reads `[DEVICE] ATTRIBUTE ...`, or `DEVICE/ATTRIBUTE ...` as in the control directory. */
export function parseTarget(words: readonly string[]): Target {
  const first = words[0].toLowerCase();
  const directory = directoryNamedBy(first);
  if (directory) {
    if (words.length < 2)
      throw new CommandError(`name an attribute of ${directory}: --help lists them`, EXIT_USAGE);
    return { path: `${directory}/${words[1].toLowerCase()}`, rest: words.slice(2) };
  }
  const home = first.startsWith('hot_') ? 'zram-control' : 'zram0';
  return { path: /^zram[^/]*\//.test(first) ? first : `${home}/${first}`, rest: words.slice(1) };
}

/** Adds the path and the errno's name to a refusal. */
export function explainFailure(path: string, error: unknown): unknown {
  if (!(error instanceof ErrnoError)) return error;
  return new ErrnoError(error.code, `${path}: ${error.message} (${error.code})`);
}
