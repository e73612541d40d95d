import { existsSync } from 'node:fs';
import { totalmem } from 'node:os';
import type { ControlModeChoice } from '../../control/directory-keeper.js';
import { defaultSocketPath, impliedControlPath, SYSTEM_CONFIG_PATH } from '../paths.js';
import { reasonToSkip, resolveDevice, type DeviceSettings } from './device-settings.js';
import { findDropIns, readSections } from './files.js';
import { valuesOfFlags, valuesOfSections, type DeviceValues, type Flags } from './given-values.js';
import { SettingError } from './ini.js';
import { DAEMON_KEYS, DEVICE_KEYS, MEBIBYTE } from './keys.js';
import { isLoopback, type ListenAddress } from './listen-address.js';

export interface Settings {
  /** The configuration files that were read, in order. */
  readonly files: readonly string[];
  readonly socketPath: string;
  readonly controlPath: string;
  readonly controlMode: ControlModeChoice;
  readonly listen?: ListenAddress;
  /** Undefined leaves it to the CPU count. */
  readonly threadCount?: number;
  readonly harden: boolean;
  /** Lets swap go on although a step without which the host can hang is not in effect. */
  readonly allowUnsafeSwap: boolean;
  readonly logLevel: string;
  readonly devices: readonly DeviceSettings[];
  /** A sentence for each section that makes no device on this host. */
  readonly skipped: readonly string[];
}

/** /etc/uzram.conf describes the host's daemon: root's, at the default paths. Any other must ask for a file. */
function configurationFiles(flags: Flags): string[] {
  const named = flags['--config'];
  if (named !== undefined) return [named, ...findDropIns(named)];
  if (process.geteuid?.() !== 0 || (flags['--socket'] ?? flags['--control']) !== undefined) return [];
  return [...[SYSTEM_CONFIG_PATH].filter((path) => existsSync(path)), ...findDropIns(SYSTEM_CONFIG_PATH)];
}

function refuseShared(what: string, paths: readonly (readonly [origin: string, path: string])[]): void {
  for (const [index, [origin, path]] of paths.entries()) {
    const earlier = paths.slice(0, index).find(([, other]) => other === path);
    if (earlier) throw new SettingError(origin, `two devices cannot share a ${what} (see ${earlier[0]})`);
  }
}

function resolveDevices(
  sections: ReadonlyMap<number, DeviceValues>,
  count: number,
  flags: DeviceValues,
  ramMebibytes: number,
): Pick<Settings, 'devices' | 'skipped'> {
  const kept = new Map(sections);
  const skipped: string[] = [];
  for (const [number, section] of sections) {
    const reason = flags['zram-size'] ? undefined : reasonToSkip(`zram${number}`, section, ramMebibytes);
    if (reason === undefined) continue;
    skipped.push(reason);
    kept.delete(number);
  }
  const counted = Array.from({ length: count || Number(kept.size === 0) }, (_, number) => number);
  const numbers = [...new Set([...counted, ...kept.keys()])].sort((left, right) => left - right);
  // A backing store belongs to one device, so its flags are for the first alone.
  const laterFlags = { ...flags };
  delete laterFlags['writeback-device'];
  delete laterFlags['force-writeback-device'];
  const devices = numbers.map((number, index) =>
    resolveDevice(number, kept.get(number), index === 0 ? flags : laterFlags, ramMebibytes),
  );
  const pathsOf = (key: 'writeback-device' | 'mount-point'): [string, string][] =>
    [...kept.values()].flatMap(({ [key]: given }) => (given?.value ? [[given.origin, given.value]] : []));
  refuseShared('writeback device', pathsOf('writeback-device'));
  refuseShared('mount point', pathsOf('mount-point'));
  return { devices, skipped };
}

/** Puts flags over files over defaults. Throws a SettingError that says where the first mistake is. */
export function loadSettings(flags: Flags, ramMebibytes = Math.floor(totalmem() / MEBIBYTE)): Settings {
  const files = configurationFiles(flags);
  const fromFiles = valuesOfSections(files.flatMap(readSections), { ramMebibytes });
  const flagContext = { ramMebibytes, workingDirectory: process.cwd() };
  const values = { ...fromFiles.daemon, ...valuesOfFlags(flags, DAEMON_KEYS, flagContext) };
  const deviceFlags = valuesOfFlags(flags, DEVICE_KEYS, flagContext);

  const { listen } = values;
  if (listen?.value && !isLoopback(listen.value) && !values['allow-remote']?.value) {
    throw new SettingError(
      listen.origin,
      `${listen.value.host} is not loopback, and whoever reaches it can read and write every device: ` +
        'add --allow-remote (allow-remote = yes in a file) if you mean that',
    );
  }
  const socketPath = values.socket?.value ?? defaultSocketPath();
  return {
    files,
    socketPath,
    controlPath: values.control?.value ?? impliedControlPath(socketPath),
    controlMode: values['control-mode']?.value ?? 'auto',
    listen: listen?.value,
    threadCount: values.threads?.value,
    harden: values.harden?.value ?? true,
    allowUnsafeSwap: values['allow-unsafe-swap']?.value ?? false,
    logLevel: values['log-level']?.value ?? 'info',
    ...resolveDevices(fromFiles.devicesByNumber, values.devices?.value ?? 0, deviceFlags, ramMebibytes),
  };
}
