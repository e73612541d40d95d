import { DEFAULT_CODEC } from '../codec/registry.js';
import { defaultThreadCount } from '../codec/threads/compression-threads.js';
import { DEFAULT_POOL } from '../pool/registry.js';
import { formatAlgorithms } from './algorithms.js';
import type { DeviceSettings, DeviceUse } from './device-settings.js';
import { MEBIBYTE } from './keys.js';
import { formatListenAddress, isLoopback } from './listen-address.js';
import { authenticatesClients, type Settings } from './settings.js';

type Entries = Readonly<Record<string, string | number | boolean | undefined>>;

function formatSection(name: string, entries: Entries): string[] {
  const lines = Object.entries(entries).flatMap(([key, value]) => {
    if (value === undefined) return [];
    const text = typeof value === 'boolean' ? (value ? 'yes' : 'no') : String(value);
    return `${key} = ${/\s[#;]/.test(text) ? `"${text}"` : text}`.trimEnd();
  });
  return [`[${name}]`, ...lines, ''];
}

function exactSize(bytes: number): string {
  if (bytes % MEBIBYTE === 0) return `${bytes / MEBIBYTE}MiB`;
  return bytes % 1024 === 0 ? `${bytes / 1024}KiB` : `${bytes}B`;
}

function entriesOfUse(use: DeviceUse | undefined): Entries {
  if (!use) return {};
  if (use.kind === 'swap') return { 'fs-type': 'swap', 'swap-priority': use.priority, options: use.options };
  return { 'fs-type': use.type, 'mount-point': use.mountPoint, options: use.options };
}

function formatDevice(device: DeviceSettings): string[] {
  const limitBytes = device.residentLimitBytes?.value;
  const [header, ...lines] = formatSection(device.name, {
    'zram-size': device.sizeBytes && exactSize(device.sizeBytes.value),
    'zram-resident-limit': limitBytes ? exactSize(limitBytes) : 'none',
    'compression-algorithm': device.algorithms ? formatAlgorithms(device.algorithms.value) : DEFAULT_CODEC,
    pool: device.pool?.value ?? DEFAULT_POOL,
    'writeback-device': device.backingPath?.value ?? 'none',
    'force-writeback-device': device.forceBacking?.value ?? false,
    'encrypt-writeback-device': device.encryptBacking?.value ?? true,
    auto: device.auto?.value ?? false,
    'track-freed-slots': device.trackFreedSlots,
    transport: device.transport,
    ...entriesOfUse(device.use),
  });
  return [header, ...(device.sizeBytes ? [] : ['# No size: the device waits for disksize.']), ...lines];
}

/** The settings as a configuration file, with every default filled in and every sum worked out. */
export function formatSettings(settings: Settings): string {
  const { files, listen, tls } = settings;
  return [
    ...(files.length > 0 ? files.map((path) => `# Read ${path}`) : ['# No configuration file was read.']),
    ...settings.skipped.map((sentence) => `# ${sentence}`),
    ...formatSection('uzram', {
      socket: settings.socketPath,
      control: settings.controlPath,
      'control-mode': settings.controlMode,
      listen: listen ? formatListenAddress(listen) : 'none',
      'allow-remote': listen !== undefined && !isLoopback(listen) && !authenticatesClients(tls),
      'allow-plain-swap': settings.allowPlainSwap,
      'tls-psk': tls?.pskPath ?? 'none',
      'tls-certificates': tls?.certificatesPath ?? 'none',
      'tls-verify-peer': tls?.verifyPeer ?? false,
      threads: settings.threadCount ?? defaultThreadCount(),
      harden: settings.harden,
      'allow-unsafe-swap': settings.allowUnsafeSwap,
      recover: settings.recover,
      'recovery-timeout': settings.recoveryTimeoutSeconds,
      'log-level': settings.logLevel,
    }),
    ...settings.devices.flatMap(formatDevice),
  ].join('\n');
}
