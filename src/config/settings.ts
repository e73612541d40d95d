import { existsSync } from 'node:fs';
import { totalmem } from 'node:os';
import { join, resolve } from 'node:path';
import type { ControlModeChoice } from '../control/start-control.js';
import { readKernelFile } from '../linux/kernel-files.js';
import { runCommands } from './commands.js';
import { type DeviceSettings, reasonToSkip, resolveDevice } from './device-settings.js';
import { findDropIns, readConfigFile } from './files.js';
import {
  type DaemonValues,
  type DeviceValues,
  type FileValues,
  type Flags,
  type Given,
  valuesOfFlags,
  valuesOfSections,
} from './given-values.js';
import { SettingError } from './ini.js';
import { DAEMON_KEYS, DEVICE_KEYS, MEBIBYTE } from './keys.js';
import { isLoopback, type ListenAddress } from './listen-address.js';
import { defaultSocketPath, impliedControlPath, SYSTEM_CONFIG_PATH } from './paths.js';

const DEFAULT_RECOVERY_SECONDS = 60;

/** It has at least one of the two paths. */
export interface TlsSettings {
  readonly pskPath?: string;
  readonly certificatesPath?: string;
  readonly verifyPeer: boolean;
}

export interface Settings {
  /** The configuration files that were read, in order. */
  readonly files: readonly string[];
  readonly socketPath: string;
  readonly controlPath: string;
  readonly controlMode: ControlModeChoice;
  readonly listen?: ListenAddress;
  /** With it, TCP takes no plain client. */
  readonly tls?: TlsSettings;
  /** Serves the host's own swap to TCP clients that show no key. */
  readonly allowPlainSwap: boolean;
  /** Undefined leaves it to the CPU count. */
  readonly threadCount?: number;
  readonly harden: boolean;
  /** Lets swap go on although a step without which the host can hang is not in effect. */
  readonly allowUnsafeSwap: boolean;
  /** Whether the devices outlive the process, for a new one to take over. */
  readonly recover: boolean;
  /** How long the kernel's requests wait for that. */
  readonly recoveryTimeoutSeconds: number;
  readonly logLevel: string;
  readonly devices: readonly DeviceSettings[];
  /** A sentence for each section that makes no device on this host. */
  readonly skipped: readonly string[];
  /** What the files ask for and do not get. */
  readonly warnings: readonly string[];
}

/** /etc/uzram.conf describes the host's daemon: root's, at the default paths. Any other must ask for a file. */
function mainFile(flags: Flags, systemPath: string): string | undefined {
  const isHostDaemon = process.geteuid?.() === 0 && (flags['--socket'] ?? flags['--control']) === undefined;
  return flags['--config'] ?? (isHostDaemon ? systemPath : undefined);
}

/** What `systemd.zram` on the kernel's command line says, if anything. The last valid one counts. */
function kernelSwitch(root: string): boolean | undefined {
  const words = readKernelFile(join(root, 'proc/cmdline'))?.split(/\s+/) ?? [];
  const last = words.filter((word) => /^systemd\.zram(=(1|yes|true|on|0|no|false|off))?$/.test(word)).at(-1);
  return last === undefined ? undefined : !/=(0|no|false|off)$/.test(last);
}

function readFiles(
  flags: Flags,
  ramMebibytes: number,
  root: string,
): FileValues & Pick<Settings, 'files' | 'skipped' | 'warnings'> {
  const systemPath = join(root, SYSTEM_CONFIG_PATH);
  const main = mainFile(flags, systemPath);
  const isWanted = main !== undefined && resolve(main) === systemPath ? kernelSwitch(root) : undefined;
  const files = main === undefined ? [] : findDropIns(main, root);
  if (main !== undefined && (main === flags['--config'] || existsSync(main))) files.unshift(main);
  const contents = files.map(readConfigFile);
  const sections = contents.flatMap((content) => content.sections);
  if (isWanted === false) {
    // This is the way to boot past a bad section or command, so those are not even looked at.
    const values = valuesOfSections(
      sections.filter(({ name }) => name === 'uzram'),
      { ramMebibytes },
    );
    const skipped = ["every [zramN] section is left out: systemd.zram is off on the kernel's command line"];
    return { ...values, files, skipped, warnings: [] };
  }
  const { variables, warnings } = runCommands(
    contents.flatMap(({ commands }) => commands),
    ramMebibytes,
  );
  const values = valuesOfSections(sections, { ramMebibytes, variables });
  if (isWanted && !values.devicesByNumber.has(0)) values.devicesByNumber.set(0, {});
  return { ...values, files, skipped: [], warnings };
}

/** Those of the values that count: a line that a later one overrides is nobody's concern. */
function warningsOf(values: Readonly<Record<string, Given<unknown>>>): string[] {
  return Object.values(values).flatMap(({ warnings = [] }) => warnings);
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
): Pick<Settings, 'devices' | 'skipped' | 'warnings'> {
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
  delete laterFlags['encrypt-writeback-device'];
  const devices = numbers.map((number, index) =>
    resolveDevice(number, kept.get(number), index === 0 ? flags : laterFlags, ramMebibytes),
  );
  const pathsOf = (key: 'writeback-device' | 'mount-point'): [string, string][] =>
    [...kept.values()].flatMap(({ [key]: given }) => (given?.value ? [[given.origin, given.value]] : []));
  refuseShared('writeback device', pathsOf('writeback-device'));
  refuseShared('mount point', pathsOf('mount-point'));
  const warnings = [...kept.values()].flatMap((section) => warningsOf({ ...section, ...flags }));
  return { devices, skipped, warnings };
}

function resolveTls(values: DaemonValues): TlsSettings | undefined {
  const { 'tls-psk': psk, 'tls-certificates': certificates, 'tls-verify-peer': verifyPeer } = values;
  if (verifyPeer?.value && !certificates?.value) {
    throw new SettingError(
      verifyPeer.origin,
      "a client's certificate is checked against tls-certificates: give that too",
    );
  }
  if (!psk?.value && !certificates?.value) return undefined;
  return {
    pskPath: psk?.value,
    certificatesPath: certificates?.value,
    verifyPeer: verifyPeer?.value ?? false,
  };
}

/** Whether only the holder of a key gets in. A server's certificate alone keeps nobody out. */
export function authenticatesClients(tls: TlsSettings | undefined): boolean {
  return tls !== undefined && (tls.certificatesPath === undefined || tls.verifyPeer);
}

/** Puts flags over files over defaults. Throws a SettingError that says where the first mistake is. */
export function loadSettings(
  flags: Flags,
  ramMebibytes = Math.floor(totalmem() / MEBIBYTE),
  root = '/',
): Settings {
  const fromFiles = readFiles(flags, ramMebibytes, root);
  const values = { ...fromFiles.daemon, ...valuesOfFlags(flags, DAEMON_KEYS, { ramMebibytes }) };
  const deviceFlags = valuesOfFlags(flags, DEVICE_KEYS, { ramMebibytes });

  const { listen } = values;
  const tls = resolveTls(values);
  const isOpen = listen?.value && !isLoopback(listen.value) && !authenticatesClients(tls);
  if (listen?.value && isOpen && !values['allow-remote']?.value) {
    throw new SettingError(
      listen.origin,
      `${listen.value.host} is not loopback, and whoever reaches it can read and write every device: ` +
        'ask for a key with --tls-psk or --tls-verify-peer, or ' +
        'add --allow-remote (allow-remote = yes in a file) if you mean that',
    );
  }
  const socketPath = values.socket?.value ?? defaultSocketPath();
  const { devices, skipped, warnings } = resolveDevices(
    fromFiles.devicesByNumber,
    values.devices?.value ?? 0,
    deviceFlags,
    ramMebibytes,
  );
  return {
    files: fromFiles.files,
    socketPath,
    controlPath: values.control?.value ?? impliedControlPath(socketPath),
    controlMode: values['control-mode']?.value ?? 'auto',
    listen: listen?.value,
    tls,
    allowPlainSwap: values['allow-plain-swap']?.value ?? false,
    threadCount: values.threads?.value,
    harden: values.harden?.value ?? true,
    allowUnsafeSwap: values['allow-unsafe-swap']?.value ?? false,
    recover: values.recover?.value ?? true,
    recoveryTimeoutSeconds: values['recovery-timeout']?.value ?? DEFAULT_RECOVERY_SECONDS,
    logLevel: values['log-level']?.value ?? 'info',
    devices,
    skipped: [...fromFiles.skipped, ...skipped],
    warnings: [...fromFiles.warnings, ...warningsOf(values), ...warnings],
  };
}
