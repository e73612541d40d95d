import { DEFAULT_SWAP_PRIORITY } from '../swap/swap-on.js';
import type { AlgorithmChoice } from './algorithms.js';
import type { DeviceValues, Given } from './given-values.js';
import { SettingError } from './ini.js';
import { MEBIBYTE } from './keys.js';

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
  readonly auto?: Given<boolean>;
  readonly trackFreedSlots: boolean;
  /** Only a device with a section of its own has one. */
  readonly use?: DeviceUse;
}

/** The size that a section asks for on this host. As in zram-generator, the two older keys beat zram-size. */
function sizeOfSection(name: string, values: DeviceValues, ramMebibytes: number): Given<number> {
  const { 'zram-fraction': fraction, 'max-zram-size': max, 'zram-size': size } = values;
  const older = fraction ?? max;
  if (older) {
    const shareBytes = Math.floor((fraction?.value ?? DEFAULT_FRACTION) * ramMebibytes) * MEBIBYTE;
    return { value: Math.min(shareBytes, max?.value ?? Infinity), origin: older.origin };
  }
  const defaultBytes = Math.min(ramMebibytes * DEFAULT_FRACTION, DEFAULT_MAX_MEBIBYTES) * MEBIBYTE;
  return size ?? { value: defaultBytes, origin: `[${name}]` };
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
  return { kind: 'swap', priority: values['swap-priority']?.value ?? DEFAULT_SWAP_PRIORITY, options };
}

/** Why a section makes no device on this host, if it makes none. */
export function reasonToSkip(name: string, section: DeviceValues, ramMebibytes: number): string | undefined {
  const hostLimit = section['host-memory-limit'];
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
  const forceBacking = values['force-writeback-device'];
  return {
    number,
    name,
    sizeBytes: flags['zram-size'] ?? (section && sizeOfSection(name, section, ramMebibytes)),
    residentLimitBytes: values['zram-resident-limit'],
    algorithms: values['compression-algorithm'],
    pool: values.pool,
    backingPath: backing?.value === undefined ? undefined : { ...backing, value: backing.value },
    // Leave to overwrite the file's device is no leave to overwrite another that a flag names.
    forceBacking: flags['writeback-device'] ? flags['force-writeback-device'] : forceBacking,
    auto: values.auto,
    trackFreedSlots: values['track-freed-slots']?.value ?? true,
    use: section && useOfSection(section),
  };
}
