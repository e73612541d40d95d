// What may wait runs on a pool thread: a file system may take long, or be served by this very thread.

import { type BigIntStats, close, closeSync, constants, fstatSync, open } from 'node:fs';
import { lstat, rm } from 'node:fs/promises';
import { promisify } from 'node:util';
import { errnoCodeOf, errnoCodeOfNumber, ErrnoError } from './errno.js';
import { checkedOffThread, lastErrno, libc } from './libc.js';

const LOCK_EXCLUSIVE_NONBLOCKING = 2 | 4;
const F_OFD_SETLK = 37;
const FS_IOC_GETFLAGS = 0x80086601;
const FS_IOC_SETFLAGS = 0x40086602;
const FS_NOCOW_FL = 0x800000;
const FS_COMPR_AND_NOCOMP_FL = 0x4 | 0x400;
/** A struct flock that asks for a write lock on the first 2^62 bytes. The next is for store-io.pl. */
const WHOLE_FILE_WRITE_LOCK = Buffer.alloc(32).fill(1, 0, 1).fill(0x40, 23, 24);

const flock = libc.func('int flock(int, int)');
const fcntl = libc.func('int fcntl(int, int, const void *)');
const fallocate = libc.func('int fallocate(int, int, int64_t, int64_t)');
const ioctl = libc.func('int ioctl(int, unsigned long, _Inout_ int *)');

export const openOffThread = promisify(open);

/** Undefined if there is nothing at the path. */
export function lstatIfAny(path: string): Promise<BigIntStats | undefined> {
  return lstat(path, { bigint: true }).catch((error: unknown) => {
    if (errnoCodeOf(error) !== 'ENOENT' && errnoCodeOf(error) !== 'ENOTDIR') throw error;
    return undefined;
  });
}

/** For a descriptor whose release can wait. */
export function closeOffThread(fd: number): Promise<void> {
  return new Promise((resolve) => close(fd, () => resolve()));
}

interface FileLock {
  readonly fd: number;
  /** Also removes the file, unless it holds something and so is not a mere lock. */
  release(): Promise<void>;
}

async function isAtPath(fd: number, path: string): Promise<boolean> {
  const held = fstatSync(fd, { bigint: true });
  const named = await lstatIfAny(path);
  return named?.ino === held.ino && named.dev === held.dev;
}

/**
 * Takes a lock that ends with the last copy of its descriptor. Undefined if another process has it.
 * `inheritedFd` is such a copy, and is used if the file is still the same.
 */
export async function tryLockFile(path: string, inheritedFd?: number): Promise<FileLock | undefined> {
  const { O_CREAT, O_NOFOLLOW, O_NONBLOCK, O_RDWR } = constants;
  for (let given = inheritedFd; ; given = undefined) {
    const fd = given ?? (await openOffThread(path, O_RDWR | O_CREAT | O_NOFOLLOW | O_NONBLOCK, 0o600));
    if (flock(fd, LOCK_EXCLUSIVE_NONBLOCKING) !== 0) {
      const code = errnoCodeOfNumber(lastErrno());
      closeSync(fd);
      if (code === 'EAGAIN') return undefined;
      throw new ErrnoError(code, `cannot lock ${path} (${code})`);
    }
    if (await isAtPath(fd, path)) {
      return {
        fd,
        async release() {
          if ((await isAtPath(fd, path)) && fstatSync(fd).size === 0) await rm(path);
          closeSync(fd);
        },
      };
    }
    // The previous holder removed the file between our open and our lock.
    closeSync(fd);
  }
}

/**
 * Takes both kinds of advisory lock, which do not see each other, until the file is closed. They belong to this
 * opening of the file, so they keep out the rest of this process too. Rejects with EAGAIN if either is held.
 */
export async function lockFile(fd: number): Promise<void> {
  await checkedOffThread('flock', flock, fd, LOCK_EXCLUSIVE_NONBLOCKING);
  await checkedOffThread('fcntl', fcntl, fd, F_OFD_SETLK, WHOLE_FILE_WRITE_LOCK);
}

/** Gives the file blocks for its first `sizeBytes`. Rejects with ENOTSUP where the file system cannot. */
export function allocateFile(fd: number, sizeBytes: number): Promise<void> {
  return checkedOffThread('fallocate', fallocate, fd, 0, 0, sizeBytes);
}

async function flagsOf(fd: number): Promise<number> {
  const flags = new Int32Array(1);
  await checkedOffThread('FS_IOC_GETFLAGS', ioctl, fd, FS_IOC_GETFLAGS, flags);
  return flags[0];
}

export async function isMarkedNoCopyOnWrite(fd: number): Promise<boolean> {
  return ((await flagsOf(fd)) & FS_NOCOW_FL) !== 0;
}

/** `chattr +C`. Btrfs takes it only for an empty file, and only without a setting for compression. */
export async function markNoCopyOnWrite(fd: number): Promise<void> {
  const flags = (await flagsOf(fd)) & ~FS_COMPR_AND_NOCOMP_FL;
  for (const wanted of [flags, flags | FS_NOCOW_FL]) {
    await checkedOffThread('FS_IOC_SETFLAGS', ioctl, fd, FS_IOC_SETFLAGS, Int32Array.of(wanted));
  }
}

export const SEEK_SET = 0;
export const SEEK_CURRENT = 1;
export const SEEK_END = 2;

/** The new position, or -1 for a file that cannot seek. Unlike `fstat`, it can tell a block device's size. */
export const seek = libc.func('int64_t lseek(int, int64_t, int)') as (
  fd: number,
  offsetBytes: number,
  whence: number,
) => number;
