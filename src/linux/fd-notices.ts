import { constants } from 'node:os';
import { errnoCodeOfNumber, ErrnoError } from './errno.js';
import { fcntl, lastErrno, libc } from './libc.js';

// Node can wait on a character device only by blocking a thread of libuv's small pool, which also keeps the process
// from exiting, and it cannot wait on a lease at all. The kernel can send a signal for both. SIGURG is ignored by
// default, so one that comes after the listener has gone is harmless.
const NOTICE_SIGNAL = 'SIGURG';

const F_GETFL = 3;
const F_SETFL = 4;
const F_SETSIG = 10;
const F_SETOWN_EX = 15;
const F_SETLEASE = 1024;
const F_GETLEASE = 1025;
const F_OWNER_TID = 0;
const O_NONBLOCK_ASYNC = 0o4000 | 0o20000;
const LEASE_TYPES = { read: 0, write: 1, none: 2 } as const;

const fcntlWithPointer = libc.func('int fcntl(int, int, void *)') as (
  fd: number,
  command: number,
  value: Int32Array,
) => number;

/** Only the main thread is signalled, so that no blocking call on another one is cut short. */
function directNotices(fd: number): boolean {
  return (
    fcntl(fd, F_SETSIG, constants.signals[NOTICE_SIGNAL]) === 0 &&
    fcntlWithPointer(fd, F_SETOWN_EX, Int32Array.of(F_OWNER_TID, process.pid)) === 0
  );
}

/** Calls back when any descriptor has news. Notices merge and name no descriptor. Returns a function that stops it. */
export function onNotice(listener: () => void): () => void {
  process.on(NOTICE_SIGNAL, listener);
  return () => void process.off(NOTICE_SIGNAL, listener);
}

/** Makes a descriptor non-blocking, with a notice whenever there is something to read. */
export function noticeInput(fd: number): void {
  if (!directNotices(fd) || fcntl(fd, F_SETFL, O_NONBLOCK_ASYNC) !== 0) {
    throw new ErrnoError(errnoCodeOfNumber(lastErrno()), 'cannot ask the kernel for input signals');
  }
  if ((fcntl(fd, F_GETFL, 0) & O_NONBLOCK_ASYNC) !== O_NONBLOCK_ASYNC) {
    throw new ErrnoError('ENOTSUP', 'this kernel sends no input signals for the device');
  }
}

/** A `read` lease makes others wait in `open` when they mean to write; a `write` lease, whenever they open the file. */
type Lease = 'read' | 'write';

/** `busy` means that another process has the file open in a way that the lease would exclude. */
export function takeLease(fd: number, lease: Lease): 'taken' | 'busy' | 'unsupported' {
  if (!directNotices(fd)) return 'unsupported';
  if (fcntl(fd, F_SETLEASE, LEASE_TYPES[lease]) === 0) return 'taken';
  return lastErrno() === constants.errno.EAGAIN ? 'busy' : 'unsupported';
}

/** Who has run into a lease that was taken, if anyone. A notice comes when they do. */
export function whoAwaitsLease(fd: number, lease: Lease): 'reader' | 'writer' | undefined {
  const allowed = fcntl(fd, F_GETLEASE, 0);
  if (allowed === LEASE_TYPES[lease]) return undefined;
  return allowed === LEASE_TYPES.read ? 'reader' : 'writer';
}

export function releaseLease(fd: number): void {
  fcntl(fd, F_SETLEASE, LEASE_TYPES.none);
}
