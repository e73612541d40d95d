import { MAX_DISK_BYTES } from '../device/settings.js';
import type { AlgorithmChoice } from './algorithms.js';
import { type DeviceValues, type Given, parseGiven } from './given-values.js';
import { SettingError } from './ini.js';
import { MEBIBYTE, parseSwapPriority, type TransportChoice } from './keys.js';

/** zram-generator's, which puts it before any swap on disk. */
export const DEFAULT_SWAP_PRIORITY = 100;

const DEFAULT_MAX_MEBIBYTES = 4096;
const DEFAULT_FRACTION = 0.5;

/** What the service makes of a device. `uzram serve` alone never acts on it. */
export type DeviceUse =
  | { readonly kind: 'swap'; readonly priority: number; readonly options: string }
  | {
      readonly kind: 'file-system';
      readonly type: string;
      readonly mountPoint?: string;
      readonly options: string;
    };

export interface DeviceSettings {
  readonly number: number;
  readonly name: string;
  /** Without it, the device waits for `disksize`. */
  readonly sizeBytes?: Given<number>;
  readonly residentLimitBytes?: Given<number>;
  readonly algorithms?: Given<readonly AlgorithmChoice[]>;
  readonly pool?: Given<string>;
  readonly backingPath?: Given<string>;
  readonly forceBacking?: Given<boolean>;
  readonly encryptBacking?: Given<boolean>;
  readonly auto?: Given<boolean>;
  readonly trackFreedSlots: boolean | 'check';
  /** How the service gives the device to the kernel. */
  readonly transport: TransportChoice;
  /** Only a device with a section of its own has one. */
  readonly use?: DeviceUse;
}

function checked<Size extends Given<number> | undefined>(size: Size, maxBytes = MAX_DISK_BYTES): Size {
  if (!size || (size.value >= 0 && size.value <= maxBytes)) return size;
  let cause = 'that is over 16 TiB: a number without a unit counts MiB';
  if (size.value < 0) cause = `the result is negative on this host (${size.value / MEBIBYTE} MiB)`;
  if (!Number.isFinite(size.value)) cause = 'the result is not a number: is something divided by zero?';
  throw new SettingError(size.origin, cause);
}

/** The size that a section asks for on this host. As in zram-generator, the two older keys beat zram-size. */
function sizeOfSection(name: string, values: DeviceValues, ramMebibytes: number): Given<number> {
  const { 'zram-fraction': fraction, 'max-zram-size': max, 'zram-size': size } = values;
  const older = fraction ?? max;
  if (older) {
    const shareBytes = Math.floor((fraction?.value ?? DEFAULT_FRACTION) * ramMebibytes) * MEBIBYTE;
    return checked({
      value: Math.min(shareBytes, checked(max, Infinity)?.value ?? Infinity),
      origin: older.origin,
    });
  }
  const defaultBytes = Math.min(ramMebibytes * DEFAULT_FRACTION, DEFAULT_MAX_MEBIBYTES) * MEBIBYTE;
  return checked(size) ?? { value: defaultBytes, origin: `[${name}]` };
}

function useOfSection(values: DeviceValues): DeviceUse {
  const { 'mount-point': mountPoint, 'fs-type': type } = values;
  const options = values.options?.value ?? 'discard';
  if (mountPoint && type?.value === 'swap') {
    throw new SettingError(mountPoint.origin, `swap cannot be mounted (see ${type.origin})`);
  }
  if (mountPoint?.value === '/')
    throw new SettingError(mountPoint.origin, 'an empty disk cannot be mounted on /');
  if (mountPoint || (type && type.value !== 'swap')) {
    return { kind: 'file-system', type: type?.value ?? 'ext2', mountPoint: mountPoint?.value, options };
  }
  // As for swapon and systemd, pri= among the options beats the priority that is given beside them.
  const words = options.split(',');
  const isPriority = (word: string): boolean => word.startsWith('pri=');
  const text = words.filter(isPriority).at(-1)?.slice('pri='.length);
  const priority =
    values.options && text !== undefined
      ? parseGiven(values.options.origin, () => parseSwapPriority(text))
      : values['swap-priority'];
  return {
    kind: 'swap',
    priority: priority?.value ?? DEFAULT_SWAP_PRIORITY,
    options: words.filter((word) => !isPriority(word)).join(','),
  };
}

/** Why a section makes no device on this host, if it makes none. */
export function reasonToSkip(name: string, section: DeviceValues, ramMebibytes: number): string | undefined {
  const hostLimit = checked(section['host-memory-limit'], Infinity);
  if (hostLimit && hostLimit.value < ramMebibytes * MEBIBYTE) {
    return `${name} is left out: this host's ${ramMebibytes} MiB of RAM are over ${hostLimit.origin}`;
  }
  const size = sizeOfSection(name, section, ramMebibytes);
  return size.value === 0 ? `${name} is left out: ${size.origin} comes to 0` : undefined;
}

export function resolveDevice(
  number: number,
  section: DeviceValues | undefined,
  flags: DeviceValues,
  ramMebibytes: number,
): DeviceSettings {
  const name = `zram${number}`;
  const values = { ...section, ...flags };
  const backing = values['writeback-device'];
  // What a file says of its writeback device does not hold for another that a flag names.
  const ofBacking = flags['writeback-device'] ? flags : values;
  return {
    number,
    name,
    sizeBytes: flags['zram-size'] ?? (section && sizeOfSection(name, section, ramMebibytes)),
    residentLimitBytes: flags['zram-resident-limit'] ?? checked(section?.['zram-resident-limit']),
    algorithms: values['compression-algorithm'],
    pool: values.pool,
    backingPath: backing?.value === undefined ? undefined : { ...backing, value: backing.value },
    forceBacking: ofBacking['force-writeback-device'],
    encryptBacking: ofBacking['encrypt-writeback-device'],
    auto: values.auto,
    trackFreedSlots: values['track-freed-slots']?.value ?? true,
    transport: values.transport?.value ?? 'nbd',
    use: section && useOfSection(section),
  };
}
