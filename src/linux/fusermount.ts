import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { closeSync } from 'node:fs';
import { ErrnoError, errnoCodeOf, errnoCodeOfNumber } from './errno.js';
import { lastErrno, libc } from './libc.js';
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
export async function mountWithHelper(directory: string, name: string): Promise<number> {
  const fds = new Int32Array(2);
  if (socketpair(AF_UNIX, SOCK_STREAM_CLOEXEC, 0, fds) !== 0) {
    throw new ErrnoError(errnoCodeOfNumber(lastErrno()), `cannot make a socket for ${HELPER}`);
  }
  try {
    await runHelper(['-o', `noexec,fsname=${name},subtype=${name}`, '--', directory], fds[1]);
    return receiveDescriptor(fds[0]);
  } finally {
    for (const fd of fds) closeSync(fd);
  }
}

export function unmountWithHelper(directory: string): Promise<void> {
  return runHelper(['-u', '-z', '--', directory]);
}
