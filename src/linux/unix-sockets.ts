import { closeSync, constants, fchmodSync } from 'node:fs';
import { chmod, link, lstat, rm } from 'node:fs/promises';
import { createConnection } from 'node:net';
import { basename, dirname } from 'node:path';
import { getSystemErrorMap } from 'node:util';
import { errnoCodeOf, errnoCodeOfNumber, ErrnoError } from './errno.js';
import { lstatIfAny, openOffThread } from './files.js';
import { checkedOffThread, lastErrno, libc } from './libc.js';

/** `sockaddr_un` holds 108 bytes, and clients need the last for a NUL. */
export const MAX_SOCKET_PATH_BYTES = 107;

const AF_UNIX = 1;
const SOCK_STREAM_CLOEXEC = 0x1 | 0x80000;
const SOCK_CLOEXEC = 0x80000;
const BACKLOG = 511;

const socket = libc.func('int socket(int, int, int)') as (
  family: number,
  type: number,
  protocol: 0,
) => number;
const bind = libc.func('int bind(int, void *, uint32_t)');
const listen = libc.func('int listen(int, int)') as (fd: number, backlog: number) => number;
const accept4 = libc.func('int accept4(int, void *, void *, int)') as (
  fd: number,
  address: null,
  size: null,
  flags: number,
) => number;

export interface SocketFile {
  /** Already listening. Hand it to `net.Server.listen({ fd })`, which closes it in the end. */
  readonly fd: number;
  /** Removes the path, unless it has since become another file. */
  remove(): Promise<void>;
}

/** Creates a Unix socket whose path has its mode, and accepts connections, from the moment that it appears. */
export async function createSocketFile(path: string, mode = 0o600, backlog = BACKLOG): Promise<SocketFile> {
  const pathBytes = Buffer.byteLength(path);
  if (pathBytes > MAX_SOCKET_PATH_BYTES) {
    throw new ErrnoError(
      'ENAMETOOLONG',
      `cannot listen on ${path}: the path has ${pathBytes} bytes, and a socket's may have at most ${MAX_SOCKET_PATH_BYTES}`,
    );
  }
  let fd = -1;
  try {
    fd = checked(socket(AF_UNIX, SOCK_STREAM_CLOEXEC, 0));
    // Linux gives the file that bind creates the mode of the socket.
    fchmodSync(fd, 0o600);
    await listenThenLink(fd, path, mode, backlog);
    const { dev, ino } = await lstat(path, { bigint: true });
    const remove = async (): Promise<void> => {
      const now = await lstatIfAny(path);
      if (now?.dev === dev && now.ino === ino) await rm(path, { force: true });
    };
    return { fd, remove };
  } catch (error) {
    if (fd >= 0) closeSync(fd);
    const found = errnoCodeOf(error) ?? 'EIO';
    const code = found === 'EEXIST' ? 'EADDRINUSE' : found;
    const reason = [...getSystemErrorMap().values()].find(([name]) => name === code)?.[1] ?? code;
    throw new ErrnoError(code, `cannot listen on ${path}: ${reason}`);
  }
}

/** Unlike a rename, the link never replaces what is at `path`. */
async function listenThenLink(fd: number, path: string, mode: number, backlog: number): Promise<void> {
  const folderFd = await openOffThread(dirname(path), constants.O_RDONLY | constants.O_DIRECTORY);
  // Not from node:crypto, which would cost the daemon a megabyte. A name that is taken only fails the bind.
  const suffix = Math.random().toString(36).slice(2, 8);
  // `ss` shows the name that was bound, so keep it recognisable where there is room.
  const recognisable = `${dirname(path)}/.${basename(path)}.${suffix}`;
  const fits = Buffer.byteLength(recognisable) <= MAX_SOCKET_PATH_BYTES;
  const stagingPath = fits ? recognisable : `/proc/self/fd/${folderFd}/.socket.${suffix}`;
  try {
    const name = unixAddress(`${stagingPath}\0`);
    await checkedOffThread('bind', bind, fd, name, name.length);
    try {
      // The umask has had its say by now.
      await chmod(stagingPath, mode);
      checked(listen(fd, backlog));
      await link(stagingPath, path);
    } finally {
      await rm(stagingPath, { force: true });
    }
  } finally {
    closeSync(folderFd);
  }
}

function checked(result: number): number {
  if (result < 0) throw new ErrnoError(errnoCodeOfNumber(lastErrno()), 'a socket call failed');
  return result;
}

/** For a listening socket that does not block. Undefined if nobody is waiting. */
export function acceptConnection(listeningFd: number): number | undefined {
  const fd = accept4(listeningFd, null, null, SOCK_CLOEXEC);
  return fd < 0 && errnoCodeOfNumber(lastErrno()) === 'EAGAIN' ? undefined : checked(fd);
}

/** Connects and hangs up. Resolves to the error if nothing listens there, or nothing that we may reach. */
export function probeSocket(path: string): Promise<Error | undefined> {
  return new Promise((resolve) => {
    const probe = createConnection({ path }, () => {
      probe.destroy();
      resolve(undefined);
    });
    probe.on('error', resolve);
  });
}

function unixAddress(name: string): Buffer {
  const family = Buffer.from(Uint16Array.of(AF_UNIX).buffer);
  return Buffer.concat([family, Buffer.from(name)]);
}
