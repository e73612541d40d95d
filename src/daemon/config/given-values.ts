import { MAX_DEVICES } from '../../control/device-registry.js';
import { alternatives } from '../../control/values.js';
import { messageOf } from '../../linux/errno.js';
import { SettingError, type IniEntry, type IniSection } from './ini.js';
import { DAEMON_KEYS, DEVICE_KEYS, type Key, type ParseContext } from './keys.js';

/** A value, and where it was given, for errors that only show later. */
export interface Given<Value> {
  readonly value: Value;
  /** `FILE:LINE: KEY`, or a flag. */
  readonly origin: string;
  /** What relative paths in the value start from. */
  readonly workingDirectory?: string;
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

function parseGiven(origin: string, parse: () => unknown, workingDirectory?: string): Given<unknown> {
  try {
    return { value: parse(), origin, workingDirectory };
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

function applyEntry(entry: IniEntry, keys: KeyTable, values: Values<KeyTable>, context: ParseContext): void {
  const name = entry.key === 'memory-limit' ? 'host-memory-limit' : entry.key;
  if (!Object.hasOwn(keys, name)) throw new SettingError(entry.origin, unknownKeyCause(name, keys));
  // As in systemd's files, nothing after the sign brings the default back; for `options` it means none.
  if (entry.text === '' && name !== 'options') delete values[name];
  else values[name] = parseGiven(`${entry.origin}: ${name}`, () => keys[name].parse(entry.text, context));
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
export function valuesOfSections(sections: readonly IniSection[], context: ParseContext): FileValues {
  const daemon: DaemonValues = {};
  const devicesByNumber = new Map<number, DeviceValues>();
  for (const section of sections) {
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

export function valuesOfFlags<Keys extends KeyTable>(
  flags: Flags,
  keys: Keys,
  context: ParseContext,
): Values<Keys> {
  const values: Values<KeyTable> = {};
  for (const [name, { flag = '', parse, parseFlag = parse }] of Object.entries(keys)) {
    const text = flags[flag];
    if (text === undefined) continue;
    values[name] = parseGiven(flag, () => parseFlag(text, context), context.workingDirectory);
  }
  return values as Values<Keys>;
}
