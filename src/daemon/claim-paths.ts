import { closeSync } from 'node:fs';
import { chmod, lstat, mkdir, readlink, rm, symlink } from 'node:fs/promises';
import { dirname, resolve } from 'node:path';
import {
  controlLinkPath,
  controlSocketPath,
  LOCK_SUFFIX,
  runtimeDirectory,
  spareControlSocketPath,
  SYSTEM_RUNTIME_DIRECTORY,
} from '../config/paths.js';
import { errnoCodeOf, messageOf } from '../linux/errno.js';
import { lstatIfAny, tryLockFile } from '../linux/files.js';
import { createSocketFile, MAX_SOCKET_PATH_BYTES, probeSocket } from '../linux/unix-sockets.js';
import type { Cleanups } from './cleanups.js';
import type { HandoverSocket } from './recovery/handover-socket.js';
import { takeover } from './recovery/program.js';

const MAX_LINKS = 40;
const LISTENER = 'listener';

/** Refuses paths that could never work together, without touching any. */
export function checkPaths(socketPath: string, controlPath: string): void {
  if (`${socketPath}/`.startsWith(`${controlPath}/`)) {
    throw new Error(
      `the socket ${socketPath} must lie outside the control directory, which holds only attributes`,
    );
  }
  for (const path of [socketPath, controlSocketPath(controlPath, socketPath)]) {
    if (Buffer.byteLength(path) <= MAX_SOCKET_PATH_BYTES) continue;
    throw new Error(
      `${path} is too long for a socket, whose path has at most ${MAX_SOCKET_PATH_BYTES} bytes`,
    );
  }
}

async function makeParent(path: string): Promise<void> {
  const parent = dirname(path);
  await mkdir(parent, { recursive: true, mode: 0o700 });
  if (parent !== runtimeDirectory()) return;
  // Without XDG_RUNTIME_DIR it is in /tmp, where another user could have made it first.
  const { uid, mode } = await lstat(parent);
  if (uid !== process.geteuid?.()) throw new Error(`${parent} belongs to another user (${uid})`);
  // Every user may read the host's statistics. All else in there has a mode of its own.
  if (parent === SYSTEM_RUNTIME_DIRECTORY && (mode & 0o777) !== 0o755) await chmod(parent, 0o755);
}

async function linkTarget(path: string): Promise<string | undefined> {
  try {
    return resolve(dirname(path), await readlink(path));
  } catch {
    return undefined;
  }
}

/** Two names of one directory must share a lock. realpath would fail on the mount that a dead daemon left. */
async function followLinks(path: string): Promise<string> {
  let followed = path;
  for (let count = 0; count < MAX_LINKS; count++) {
    const target = await linkTarget(followed);
    if (target === undefined) break;
    followed = target;
  }
  return followed;
}

/** The hand-over socket keeps the lock from one daemon to the next. */
async function lock(
  path: string,
  flag: string,
  cleanups: Cleanups,
  handover: HandoverSocket | undefined,
): Promise<void> {
  const name = `lock${flag.slice(1)}`;
  let held;
  try {
    await makeParent(path);
    held = await tryLockFile(path + LOCK_SUFFIX, handover?.find(name));
  } catch (error) {
    throw new Error(`cannot use ${path}: ${messageOf(error)}`, { cause: error });
  }
  if (!held) throw new Error(`a daemon is already running on ${path}: stop it, or give another ${flag}`);
  try {
    if (handover && !handover.holds(name, held.fd)) handover.hold(name, held.fd);
  } catch (error) {
    await held.release();
    throw error;
  }
  cleanups.add(() => held.release());
}

async function removeStaleSocket(path: string): Promise<void> {
  const found = await lstatIfAny(path);
  if (!found) return;
  if (!found.isSocket())
    throw new Error(`${path} exists and is not a socket: move it, or choose another path`);
  // At a reload, the old daemon's last descriptors may still be closing.
  if (takeover === 'reload') return rm(path);
  const failure = await probeSocket(path);
  if (!failure)
    throw new Error(`another server is already running on ${path}: stop it, or choose another path`);
  if (errnoCodeOf(failure) !== 'ECONNREFUSED') {
    throw new Error(`cannot tell whether ${path} is in use: ${failure.message}`);
  }
  await rm(path);
}

const inodeAt = async (path: string): Promise<string | undefined> => (await lstatIfAny(path))?.ino.toString();

async function hasOwnSocket(socketPath: string, handover: HandoverSocket | undefined): Promise<boolean> {
  const socketInode = handover?.manifest.socketInode;
  return socketInode !== undefined && socketInode === (await inodeAt(socketPath));
}

/** The listening NBD socket. It lasts from one daemon to the next, so that a client who comes between them waits. */
export async function openSocket(
  socketPath: string,
  cleanups: Cleanups,
  handover: HandoverSocket | undefined,
): Promise<number> {
  const inherited = (await hasOwnSocket(socketPath, handover)) ? handover?.find(LISTENER) : undefined;
  const fd = inherited ?? (await createSocketFile(socketPath)).fd;
  const socketInode = await inodeAt(socketPath);
  const remove = async (): Promise<void> => {
    if ((await inodeAt(socketPath)) === socketInode) await rm(socketPath, { force: true });
  };
  try {
    if (inherited === undefined) handover?.hold(LISTENER, fd, { changes: { socketInode } });
  } catch (error) {
    closeSync(fd);
    await remove();
    throw error;
  }
  cleanups.add(remove);
  return fd;
}

async function linkControlToSocket(link: string, controlPath: string, cleanups: Cleanups): Promise<void> {
  try {
    await symlink(controlPath, link);
  } catch (error) {
    // Something of the user's has the name. Clients then need --control.
    if (errnoCodeOf(error) === 'EEXIST') return;
    throw error;
  }
  cleanups.add(() => rm(link, { force: true }));
}

/** One that throws has left nothing behind, and can be run again. */
export type Step = () => void | Promise<void>;

/**
 * The steps that make the socket and the control directory this daemon's own, and clear what a dead one left there.
 * The locks come first, so that of two daemons that start at once, neither takes the other's files for stale.
 */
export function pathClaims(
  socketPath: string,
  controlPath: string,
  cleanups: Cleanups,
  handover?: HandoverSocket,
): Record<'socket' | 'control', Step[]> {
  const link = controlLinkPath(socketPath);
  return {
    socket: [
      () => lock(socketPath, '--socket', cleanups, handover),
      async () => ((await hasOwnSocket(socketPath, handover)) ? undefined : removeStaleSocket(socketPath)),
    ],
    control: [
      async () => ((await linkTarget(link)) === undefined ? undefined : rm(link)),
      async () => lock(await followLinks(controlPath), '--control', cleanups, handover),
      () => removeStaleSocket(controlSocketPath(controlPath, socketPath)),
      () => removeStaleSocket(spareControlSocketPath(controlPath)),
      () => (link === controlPath ? undefined : linkControlToSocket(link, controlPath, cleanups)),
    ],
  };
}
