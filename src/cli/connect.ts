import { lstatSync } from 'node:fs';
import { resolve } from 'node:path';
import type { Command } from 'commander';
import {
  controlSocketPath,
  defaultSocketPath,
  findControlPath,
  findControlSocketPath,
  publicSocketPath,
  SYSTEM_CONTROL_PATH,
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

/** For a user other than root. An earlier release's folder cannot be entered. */
function mayHaveSystemDaemon(): boolean {
  try {
    return process.geteuid?.() !== 0 && lstatSync(controlSocketPath(SYSTEM_CONTROL_PATH)).isSocket();
  } catch (error) {
    return errnoCodeOf(error) === 'EACCES';
  }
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
  const advice = mayHaveSystemDaemon()
    ? "use sudo to reach the host's daemon, or start your own with `uzram serve`"
    : 'start one with `uzram serve` or `systemctl start uzram`, or name another with --socket';
  return new CommandError(`no daemon runs at ${place}: ${advice}`, EXIT_NO_DAEMON);
}

function locate({ socket, control }: ConnectionOptions): { place: string; controlPath: string } {
  const place = resolve(control ?? socket ?? defaultSocketPath());
  return { place, controlPath: control === undefined ? findControlPath(place) : place };
}

/** A client of a daemon that was there a moment ago. Otherwise throws a CommandError with EXIT_NO_DAEMON. */
export async function connectToDaemon(options: ConnectionOptions): Promise<ControlClient> {
  const { place, controlPath } = locate(options);
  const path = findControlSocketPath(controlPath);
  const failure = await probeSocket(path);
  if (failure) throw noDaemonError(place, failure);
  return new ControlClient(path);
}

/**
 * For commands that only read. They get the public view of a daemon that is not this user's: the one that was named,
 * or the host's, if none was and the user has none running.
 */
export async function connectToRead(options: ConnectionOptions): Promise<ControlClient> {
  try {
    return await connectToDaemon(options);
  } catch (error) {
    if (process.geteuid?.() === 0) throw error;
    const isNamed = (options.control ?? options.socket) !== undefined;
    const path = publicSocketPath(isNamed ? locate(options).controlPath : SYSTEM_CONTROL_PATH);
    const failure = await probeSocket(path);
    if (failure && errnoCodeOf(failure) !== 'EAGAIN') throw error;
    return new ControlClient(path, undefined, true);
  }
}

/** A uzram command for the user to paste, which reaches the daemon on this socket. */
export function commandFor(socketPath: string, words: string): string {
  return `uzram ${words}${socketPath === defaultSocketPath() ? '' : ` --socket ${shellWord(socketPath)}`}`;
}
