import { failureOf, libc } from './libc.js';

const LOCK_EXCLUSIVE_NONBLOCKING = 2 | 4;
const F_OFD_SETLK = 37;
/** A struct flock that asks for a write lock on the whole file. */
const WHOLE_FILE_WRITE_LOCK = Buffer.alloc(32).fill(1, 0, 1);

const flock = libc.func('int flock(int, int)');
const fcntl = libc.func('int fcntl(int, int, const void *)');
const fallocate = libc.func('int fallocate64(int, int, int64_t, int64_t)');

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
