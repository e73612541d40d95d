import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { closeSync, openSync } from 'node:fs';
import { readFile } from 'node:fs/promises';
import { errnoCodeOf, errnoCodeOfNumber, ErrnoError, messageOf } from './errno.js';
import { parseMountInfo } from './kernel-files.js';
import { failureOf, lastErrno, libc } from './libc.js';
import { Region } from './memory.js';

const HELPER = 'fusermount3';
const HELPER_TIMEOUT_MS = 10_000;
const AF_UNIX = 1;
const SOCK_STREAM_CLOEXEC = 1 | 0o2000000;
const MSG_DONTWAIT_CMSG_CLOEXEC = 0x40 | 0x40000000;

// Where the parts of one recvmsg call lie in a scratch page, and the size of a control message with one descriptor.
const VECTOR_OFFSET = 64;
const BYTE_OFFSET = 96;
const CONTROL_OFFSET = 128;
const CONTROL_HEADER_BYTES = 16;
const CONTROL_BYTES = 24;

const socketpair = libc.func('int socketpair(int, int, int, void *)') as (
  domain: number,
  type: number,
  protocol: number,
  fds: Int32Array,
) => number;
const recvmsg = libc.func('long recvmsg(int, uintptr_t, int)') as (
  fd: number,
  header: number,
  flags: number,
) => number;

function receiveDescriptor(socketFd: number): number {
  const { address, buffer, bytes } = new Region(4096);
  const words = new BigUint64Array(buffer);
  // struct msghdr, then its one struct iovec.
  words.set([0, 0, address + VECTOR_OFFSET, 1, address + CONTROL_OFFSET, CONTROL_BYTES].map(BigInt));
  words.set([address + BYTE_OFFSET, 1].map(BigInt), VECTOR_OFFSET / 8);
  if (recvmsg(socketFd, address, MSG_DONTWAIT_CMSG_CLOEXEC) <= 0 || words[CONTROL_OFFSET / 8] === 0n) {
    throw new ErrnoError('EPROTO', `${HELPER} did not hand over /dev/fuse`);
  }
  return bytes.readInt32LE(CONTROL_OFFSET + CONTROL_HEADER_BYTES);
}

async function runHelper(helperArguments: string[], socketFd?: number): Promise<void> {
  const helper = spawn(HELPER, helperArguments, {
    stdio: ['ignore', 'ignore', 'pipe', socketFd ?? 'ignore'],
    env: { ...process.env, _FUSE_COMMFD: '3' },
    signal: AbortSignal.timeout(HELPER_TIMEOUT_MS),
  });
  let complaint = '';
  helper.stderr?.on('data', (chunk) => (complaint += String(chunk)));
  try {
    await once(helper, 'close');
  } catch (error) {
    throw errnoCodeOf(error) === 'ENOENT' ? new ErrnoError('ENOENT', `${HELPER} is not installed`) : error;
  }
  if (helper.exitCode !== 0) throw new ErrnoError('EPERM', complaint.trim() || `${HELPER} failed`);
}

/** Mounts through FUSE's setuid helper, which needs no privilege. Returns the open /dev/fuse. */
export async function mountWithHelper(directory: string, name: string, moreOptions = ''): Promise<number> {
  const fds = new Int32Array(2);
  if (socketpair(AF_UNIX, SOCK_STREAM_CLOEXEC, 0, fds) !== 0) {
    throw new ErrnoError(errnoCodeOfNumber(lastErrno()), `cannot make a socket for ${HELPER}`);
  }
  try {
    await runHelper(['-o', `noexec,fsname=${name},subtype=${name}${moreOptions}`, '--', directory], fds[1]);
    return receiveDescriptor(fds[0]);
  } finally {
    for (const fd of fds) closeSync(fd);
  }
}

export function unmountWithHelper(directory: string): Promise<void> {
  return runHelper(['-u', '-z', '--', directory]);
}

const MS_NOSUID_NODEV_NOEXEC = 2 | 4 | 8;
const MNT_DETACH_NOFOLLOW = 2 | 8;

const mount = libc.func('int mount(str, str, str, unsigned long, str)') as (
  source: string,
  directory: string,
  type: string,
  flags: number,
  options: string,
) => number;
const umount2 = libc.func('int umount2(str, int)') as (directory: string, flags: number) => number;

function mountDirectly(directory: string, name: string, moreOptions: string): number {
  const fd = openSync('/dev/fuse', 'r+');
  const options = `fd=${fd},rootmode=40000,user_id=${process.getuid?.()},group_id=${process.getgid?.()}`;
  if (mount(name, directory, `fuse.${name}`, MS_NOSUID_NODEV_NOEXEC, options + moreOptions) === 0) return fd;
  const failure = failureOf('mount');
  closeSync(fd);
  throw failure;
}

/** Mounts a file system of type `fuse.NAME`, which checks permissions by itself. Returns the open /dev/fuse. */
export async function mountFuse(directory: string, name: string, allowsOthers = false): Promise<number> {
  const moreOptions = allowsOthers ? ',allow_other' : '';
  try {
    return mountDirectly(directory, name, moreOptions);
  } catch (error) {
    if (errnoCodeOf(error) !== 'EPERM') throw error;
    return mountWithHelper(directory, name, moreOptions).catch((helperError: unknown) => {
      throw new ErrnoError('EPERM', `${messageOf(error)}, and ${messageOf(helperError)}`);
    });
  }
}

const POLLPRI = 2;

const poll = libc.func('int poll(void *, unsigned long, int)') as (
  entries: Int32Array,
  count: number,
  timeoutMs: number,
) => number;

/** Tells whether anything has been mounted or unmounted. Unlike reading the table, asking never waits for a lock. */
export class MountChanges {
  private readonly fd = openSync('/proc/self/mountinfo', 'r');

  /** Since the last call. */
  take(): boolean {
    return poll(Int32Array.of(this.fd, POLLPRI), 1, 0) !== 0;
  }

  close(): void {
    closeSync(this.fd);
  }
}

/** Whether the topmost mount on a directory is of type `fuse.NAME`. */
export async function isFuseMounted(directory: string, name: string): Promise<boolean> {
  const mounts = parseMountInfo(await readFile('/proc/self/mountinfo', 'utf8'));
  return mounts.findLast(({ mountPoint }) => mountPoint === directory)?.type === `fuse.${name}`;
}

/** Detaches mounts of type `fuse.NAME`, in use or not, and never any other. */
export async function unmountFuse(directory: string, name: string): Promise<void> {
  while (await isFuseMounted(directory, name)) {
    if (umount2(directory, MNT_DETACH_NOFOLLOW) !== 0) await unmountWithHelper(directory);
  }
}
