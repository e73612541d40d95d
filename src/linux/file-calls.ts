import { failureOf, libc } from './libc.js';

const LOCK_EXCLUSIVE_NONBLOCKING = 2 | 4;
const F_OFD_SETLK = 37;
const FS_IOC_GETFLAGS = 0x80086601;
const FS_IOC_SETFLAGS = 0x40086602;
const FS_NOCOW_FL = 0x800000;
const FS_COMPR_AND_NOCOMP_FL = 0x4 | 0x400;
/** A struct flock that asks for a write lock on the whole file. */
const WHOLE_FILE_WRITE_LOCK = Buffer.alloc(32).fill(1, 0, 1);

const flock = libc.func('int flock(int, int)');
const fcntl = libc.func('int fcntl(int, int, const void *)');
const fallocate = libc.func('int fallocate(int, int, int64_t, int64_t)');
const ioctl = libc.func('int ioctl(int, unsigned long, _Inout_ int *)');

/** On a pool thread: a file system may take long, or be served by this very thread. */
function callOffThread(name: string, native: typeof flock, ...values: unknown[]): Promise<void> {
  return new Promise((resolve, reject) => {
    native.async(...values, (error: Error | null, result: number) => {
      if (error) return reject(error);
      if (result === 0) return resolve();
      reject(failureOf(name));
    });
  });
}

/**
 * Takes both kinds of advisory lock, which do not see each other, until the file is closed. They belong to this
 * opening of the file, so they keep out the rest of this process too. Rejects with EAGAIN if either is held.
 */
export async function lockFile(fd: number): Promise<void> {
  await callOffThread('flock', flock, fd, LOCK_EXCLUSIVE_NONBLOCKING);
  await callOffThread('fcntl', fcntl, fd, F_OFD_SETLK, WHOLE_FILE_WRITE_LOCK);
}

/** Gives the file blocks for its first `sizeBytes`. Rejects with ENOTSUP where the file system cannot. */
export function allocateFile(fd: number, sizeBytes: number): Promise<void> {
  return callOffThread('fallocate', fallocate, fd, 0, 0, sizeBytes);
}

async function flagsOf(fd: number): Promise<number> {
  const flags = new Int32Array(1);
  await callOffThread('FS_IOC_GETFLAGS', ioctl, fd, FS_IOC_GETFLAGS, flags);
  return flags[0];
}

export async function isMarkedNoCopyOnWrite(fd: number): Promise<boolean> {
  return ((await flagsOf(fd)) & FS_NOCOW_FL) !== 0;
}

/** `chattr +C`. Btrfs takes it only for an empty file, and only without a setting for compression. */
export async function markNoCopyOnWrite(fd: number): Promise<void> {
  const flags = (await flagsOf(fd)) & ~FS_COMPR_AND_NOCOMP_FL;
  for (const wanted of [flags, flags | FS_NOCOW_FL]) {
    await callOffThread('FS_IOC_SETFLAGS', ioctl, fd, FS_IOC_SETFLAGS, Int32Array.of(wanted));
  }
}
