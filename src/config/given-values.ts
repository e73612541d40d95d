import { MAX_DEVICES } from '../control/device-registry.js';
import { alternatives } from '../control/values.js';
import { messageOf } from '../linux/errno.js';
import { type IniEntry, type IniSection, SettingError } from './ini.js';
import { DAEMON_KEYS, DEVICE_KEYS, type Key, type ParseContext } from './keys.js';

/** A value, and where it was given, for errors that only show later. */
export interface Given<Value> {
  readonly value: Value;
  /** `FILE:LINE: KEY`, or a flag. */
  readonly origin: string;
  /** What relative paths in the value start from. */
  readonly workingDirectory?: string;
  readonly warnings?: readonly string[];
}

type KeyTable = Record<string, Key>;
type Values<Keys extends KeyTable> = {
  -readonly [Name in keyof Keys]?: Given<ReturnType<Keys[Name]['parse']>>;
};

export type DaemonValues = Values<typeof DAEMON_KEYS>;
export type DeviceValues = Values<typeof DEVICE_KEYS>;

/** What `serve` was given, by flag as it is typed: `{ '--size': '1G', '--harden': 'false' }`. */
export type Flags = Readonly<Partial<Record<string, string>>>;

export interface FileValues {
  readonly daemon: DaemonValues;
  readonly devicesByNumber: Map<number, DeviceValues>;
}

/** What holds for every value, wherever it is given. */
export type Host = Pick<ParseContext, 'ramMebibytes' | 'variables'>;

/** The value that `parse` returns. What it throws, or tolerates, is put down to `origin`. */
export function parseGiven<Value>(
  origin: string,
  parse: (tolerate: ParseContext['tolerate']) => Value,
): Given<Value> {
  const warnings: string[] = [];
  try {
    const value = parse((problem, outcome) => warnings.push(`${origin}: ${problem}; ${outcome}`));
    return { value, origin, warnings };
  } catch (error) {
    throw new SettingError(origin, messageOf(error));
  }
}

function unknownKeyCause(name: string, keys: KeyTable): string {
  const isDaemonSection = keys === DAEMON_KEYS;
  if (Object.hasOwn(isDaemonSection ? DEVICE_KEYS : DAEMON_KEYS, name)) {
    return `${name} belongs in ${isDaemonSection ? 'a section such as [zram0]' : 'the [uzram] section'}`;
  }
  const meant = Object.keys(keys).find((key) => keys[key].flag === `--${name}`);
  return `unknown key "${name}": use ${meant ?? alternatives(Object.keys(keys))}`;
}

function applyEntry(
  entry: IniEntry,
  keys: KeyTable,
  values: Values<KeyTable>,
  context: Omit<ParseContext, 'tolerate'>,
): void {
  const name = entry.key === 'memory-limit' ? 'host-memory-limit' : entry.key;
  if (!Object.hasOwn(keys, name)) throw new SettingError(entry.origin, unknownKeyCause(name, keys));
  // As in systemd's files, nothing after the sign brings the default back; for `options` it means none.
  if (entry.text === '' && name !== 'options') delete values[name];
  else
    values[name] = parseGiven(`${entry.origin}: ${name}`, (tolerate) =>
      keys[name].parse(entry.text, { ...context, tolerate }),
    );
}

function deviceNumberOf({ name, origin }: IniSection): number {
  const number = Number(/^zram(\d+)$/.exec(name)?.[1]);
  if (number < MAX_DEVICES) return number;
  throw new SettingError(
    origin,
    `unknown section [${name}]: use [uzram], or [zram0] to [zram${MAX_DEVICES - 1}]`,
  );
}

/** Checks every line, and keeps the last value of each key. */
export function valuesOfSections(sections: readonly IniSection[], host: Host): FileValues {
  const daemon: DaemonValues = {};
  const devicesByNumber = new Map<number, DeviceValues>();
  for (const section of sections) {
    const context = { ...host, directory: section.directory };
    if (section.name === 'uzram') {
      for (const entry of section.entries) applyEntry(entry, DAEMON_KEYS, daemon, context);
      continue;
    }
    const number = deviceNumberOf(section);
    const values = devicesByNumber.get(number) ?? {};
    devicesByNumber.set(number, values);
    for (const entry of section.entries) applyEntry(entry, DEVICE_KEYS, values, context);
  }
  return { daemon, devicesByNumber };
}

export function valuesOfFlags<Keys extends KeyTable>(flags: Flags, keys: Keys, host: Host): Values<Keys> {
  const directory = process.cwd();
  // A file may have been written for zram-generator, but a flag was written for us.
  const tolerate = (problem: string): never => {
    throw new Error(problem);
  };
  const context = { ...host, directory, workingDirectory: directory, tolerate };
  const values: Values<KeyTable> = {};
  for (const [name, { flag = '', parse, parseFlag = parse }] of Object.entries(keys)) {
    const text = flags[flag];
    if (text === undefined) continue;
    values[name] = parseGiven(flag, () => parseFlag(text, context));
  }
  return values as Values<Keys>;
}
