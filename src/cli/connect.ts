import { existsSync } from 'node:fs';
import { resolve } from 'node:path';
import type { Command } from 'commander';
import {
  defaultSocketPath,
  findControlPath,
  findControlSocketPath,
  SYSTEM_RUNTIME_DIRECTORY,
} from '../config/paths.js';
import { ControlClient } from '../control/socket/client.js';
import { errnoCodeOf, messageOf } from '../linux/errno.js';
import { probeSocket } from '../linux/unix-sockets.js';
import { CommandError, EXIT_NO_DAEMON } from './errors.js';
import { shellWord } from './format.js';

export interface ConnectionOptions {
  readonly socket?: string;
  readonly control?: string;
}

/** Adds the two ways of naming a daemon other than the default one. */
export function addConnectionOptions(command: Command): Command {
  return command
    .option('--socket <path>', 'find the daemon by its NBD socket')
    .option('--control <dir>', 'find the daemon by its control directory');
}

/** What to do about a daemon that does not answer at `place`. */
export function noDaemonError(place: string, cause: unknown): CommandError {
  const code = errnoCodeOf(cause);
  if (code === 'EACCES') {
    return new CommandError(`the daemon at ${place} belongs to another user: try sudo`, EXIT_NO_DAEMON);
  }
  if (code !== 'ENOENT' && code !== 'ECONNREFUSED' && code !== 'ENOTDIR') {
    return new CommandError(`cannot reach the daemon at ${place}: ${messageOf(cause)}`, EXIT_NO_DAEMON);
  }
  const advice =
    process.geteuid?.() !== 0 && existsSync(SYSTEM_RUNTIME_DIRECTORY)
      ? "use sudo to reach the host's daemon, or start your own with `uzram serve`"
      : 'start one with `uzram serve` or `systemctl start uzram`, or name another with --socket';
  return new CommandError(`no daemon runs at ${place}: ${advice}`, EXIT_NO_DAEMON);
}

/** A client of a daemon that was there a moment ago. Otherwise throws a CommandError with EXIT_NO_DAEMON. */
export async function connectToDaemon({ socket, control }: ConnectionOptions): Promise<ControlClient> {
  const place = resolve(control ?? socket ?? defaultSocketPath());
  const path = findControlSocketPath(control === undefined ? findControlPath(place) : place);
  const failure = await probeSocket(path);
  if (failure) throw noDaemonError(place, failure);
  return new ControlClient(path);
}

/** A uzram command for the user to paste, which reaches the daemon on this socket. */
export function commandFor(socketPath: string, words: string): string {
  return `uzram ${words}${socketPath === defaultSocketPath() ? '' : ` --socket ${shellWord(socketPath)}`}`;
}
