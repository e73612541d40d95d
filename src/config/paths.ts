import { existsSync, readlinkSync } from 'node:fs';
import { dirname, isAbsolute, resolve } from 'node:path';

/** Where root's daemon, and so the service, keeps its socket and control directory. */
export const SYSTEM_RUNTIME_DIRECTORY = '/run/uzram';

export const SYSTEM_CONTROL_PATH = `${SYSTEM_RUNTIME_DIRECTORY}/control`;

export const SYSTEM_CONFIG_PATH = '/etc/uzram.conf';

/** A daemon locks a file beside its socket, and one beside its control directory. */
export const LOCK_SUFFIX = '.lock';

export function runtimeDirectory(): string {
  const uid = process.geteuid?.() ?? 0;
  if (uid === 0) return SYSTEM_RUNTIME_DIRECTORY;
  const candidates = [process.env.XDG_RUNTIME_DIR ?? '', `/run/user/${uid}`];
  const base = candidates.find((path) => isAbsolute(path) && existsSync(path));
  return base === undefined ? `/tmp/uzram-${uid}` : resolve(base, 'uzram');
}

export function defaultSocketPath(): string {
  return resolve(runtimeDirectory(), 'nbd.sock');
}

function defaultControlPath(): string {
  return resolve(runtimeDirectory(), 'control');
}

/** For `--socket x.sock --control x`, where the NBD socket has the control socket's usual name. */
export function spareControlSocketPath(controlPath: string): string {
  return `${resolve(controlPath)}.control.sock`;
}

export function controlSocketPath(controlPath: string, socketPath?: string): string {
  const usual = `${resolve(controlPath)}.sock`;
  return usual === socketPath ? spareControlSocketPath(controlPath) : usual;
}

/** Where users other than its owner ask the daemon for statistics. */
export function publicSocketPath(controlPath: string): string {
  return `${resolve(controlPath)}.public`;
}

/** The control socket of the daemon that runs on this directory. */
export function findControlSocketPath(controlPath: string): string {
  const spare = spareControlSocketPath(controlPath);
  return existsSync(spare) ? spare : controlSocketPath(controlPath);
}

/** Beside its NBD socket a daemon keeps its control directory or a link to it, so that one path finds both. */
export function controlLinkPath(socketPath: string): string {
  return `${resolve(socketPath)}.control`;
}

/** The control directory of a daemon that was given this socket and no --control. */
export function impliedControlPath(socketPath: string): string {
  return resolve(socketPath) === defaultSocketPath() ? defaultControlPath() : controlLinkPath(socketPath);
}

/** The control directory of the daemon that runs on this socket. */
export function findControlPath(socketPath: string): string {
  const link = controlLinkPath(socketPath);
  try {
    return resolve(dirname(link), readlinkSync(link));
  } catch {
    return impliedControlPath(socketPath);
  }
}
