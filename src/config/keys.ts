import { resolve } from 'node:path';
import { MAX_DEVICES } from '../control/device-registry.js';
import type { ControlModeChoice } from '../control/start-control.js';
import { parseChoice, parseInteger, parsePath, parseSize, parseSwitch } from '../control/values.js';
import { MAX_DISK_BYTES } from '../device/settings.js';
import { type AlgorithmContext, parseAlgorithms } from './algorithms.js';
import { evaluateMebibytes, type Variables } from './expression.js';
import { parseListenAddress } from './listen-address.js';

export const MEBIBYTE = 2 ** 20;

const MAX_THREADS = 64;
const MAX_SWAP_PRIORITY = 32767;
const CONTROL_MODES: readonly ControlModeChoice[] = ['auto', 'fuse', 'files'];
const MAX_RECOVERY_SECONDS = 3600;
const MIN_RECOVERY_SECONDS = 5;
const LOG_LEVELS = ['debug', 'info', 'warn', 'error', 'silent'] as const;

export const TRANSPORTS = ['nbd', 'ublk', 'auto'] as const;
export type TransportChoice = (typeof TRANSPORTS)[number];

export interface ParseContext extends AlgorithmContext {
  readonly ramMebibytes: number;
  readonly variables?: Variables;
  /** Set for flags alone. A file must mean the same wherever it is read from, so its paths are absolute. */
  readonly workingDirectory?: string;
}

export interface Key<Value = unknown> {
  readonly parse: (text: string, context: ParseContext) => Value;
  /** The `serve` flag that overrides the key. */
  readonly flag?: string;
  /** For a flag whose syntax differs. */
  readonly parseFlag?: (text: string) => Value;
}

function path(text: string, { workingDirectory, tolerate }: ParseContext): string {
  if (workingDirectory === undefined) {
    if (!text.startsWith('/')) throw new Error('give an absolute path');
    if (text.includes('\\'))
      tolerate('zram-generator takes a backslash for an escape', 'here it is part of the path');
  }
  return resolve(parsePath(text, workingDirectory));
}

/** Its range is checked only if it is used: `4096 - ram` may be meant for smaller hosts than this one. */
function size(text: string, { ramMebibytes, variables }: ParseContext): number {
  return Math.floor(evaluateMebibytes(text, ramMebibytes, variables) * MEBIBYTE);
}

export function parseSwapPriority(text: string): number {
  return parseInteger(text, 'the priority', -1, MAX_SWAP_PRIORITY);
}

export function parseTransport(text: string): TransportChoice {
  return parseChoice(text, 'the transport', TRANSPORTS);
}

function recoverySeconds(text: string): number {
  const count = text.replace(/(?<=\d)\s*s$/i, '');
  return parseInteger(count, 'the time in seconds', MIN_RECOVERY_SECONDS, MAX_RECOVERY_SECONDS);
}

function orNone<Value>(parse: Key<Value>['parse'], none: Value): Key<Value>['parse'] {
  return (text, context) => (text.toLowerCase() === 'none' ? none : parse(text, context));
}

function deviceSize(text: string): number {
  const sizeBytes = parseSize(text);
  if (sizeBytes === 0 || sizeBytes > MAX_DISK_BYTES) throw new Error('a size must be above 0, up to 16 TiB');
  return sizeBytes;
}

function fraction(text: string): number {
  if (!/^\+?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?$/i.test(text)) throw new Error('expected a number such as 0.5');
  return Number(text);
}

function switchOrCheck(text: string): boolean | 'check' {
  if (text.toLowerCase() === 'check') return 'check';
  try {
    return parseSwitch(text);
  } catch {
    throw new Error('expected yes, no or check');
  }
}

function fileSystemType(text: string): string {
  if (!/^[a-z\d][\w.]*$/i.test(text)) throw new Error('expected swap, or a file system such as ext4');
  return text.toLowerCase();
}

/** Option names have one case, which mount insists on. Their values may be paths, or hold commas in quotes. */
function mountOptions(text: string): string {
  const options = (text.match(/(?:"[^"]*"|[^,])+/g) ?? []).map((option) =>
    option.trim().replace(/\s*=\s*/, '='),
  );
  return options
    .filter((option) => option !== '')
    .map((option) =>
      option.replace(/^(X-)?([^=]*)/, (_all, prefix = '', name: string) => prefix + name.toLowerCase()),
    )
    .join(',');
}

/** The keys of `[uzram]`. */
export const DAEMON_KEYS = {
  socket: { parse: path, flag: '--socket' },
  control: { parse: path, flag: '--control' },
  'control-mode': { parse: (text) => parseChoice(text, 'the mode', CONTROL_MODES), flag: '--control-mode' },
  listen: { parse: orNone(parseListenAddress, undefined), flag: '--listen' },
  'allow-remote': { parse: parseSwitch, flag: '--allow-remote' },
  'allow-plain-swap': { parse: parseSwitch, flag: '--allow-plain-swap' },
  'tls-psk': { parse: orNone<string | undefined>(path, undefined), flag: '--tls-psk' },
  'tls-certificates': { parse: orNone<string | undefined>(path, undefined), flag: '--tls-certificates' },
  'tls-verify-peer': { parse: parseSwitch, flag: '--tls-verify-peer' },
  devices: { parse: (text) => parseInteger(text, 'the count', 1, MAX_DEVICES), flag: '--devices' },
  threads: { parse: (text) => parseInteger(text, 'the count', 1, MAX_THREADS), flag: '--threads' },
  harden: { parse: parseSwitch, flag: '--harden' },
  'allow-unsafe-swap': { parse: parseSwitch, flag: '--allow-unsafe-swap' },
  recover: { parse: parseSwitch, flag: '--recover' },
  'recovery-timeout': { parse: recoverySeconds, flag: '--recovery-timeout' },
  'log-level': { parse: (text) => parseChoice(text, 'the level', LOG_LEVELS), flag: '--log-level' },
} satisfies Record<string, Key>;

/** The keys of `[zramN]`. */
export const DEVICE_KEYS = {
  'zram-size': { parse: size, flag: '--size', parseFlag: deviceSize },
  'zram-resident-limit': { parse: orNone(size, 0), flag: '--mem-limit', parseFlag: parseSize },
  'host-memory-limit': { parse: orNone(size, Infinity) },
  'compression-algorithm': { parse: parseAlgorithms, flag: '--algorithm' },
  pool: { parse: (text) => text.toLowerCase(), flag: '--pool' },
  'writeback-device': { parse: orNone<string | undefined>(path, undefined), flag: '--backing-dev' },
  'force-writeback-device': { parse: parseSwitch, flag: '--force-backing-dev' },
  'encrypt-writeback-device': { parse: parseSwitch, flag: '--encrypt-backing-dev' },
  auto: { parse: parseSwitch, flag: '--auto' },
  'track-freed-slots': { parse: switchOrCheck, flag: '--track-freed-slots' },
  transport: { parse: parseTransport },
  'swap-priority': { parse: parseSwapPriority },
  options: { parse: mountOptions },
  'mount-point': { parse: path },
  'fs-type': { parse: fileSystemType },
  'zram-fraction': { parse: fraction },
  'max-zram-size': { parse: orNone(size, Infinity) },
} satisfies Record<string, Key>;
