import { closeSync, constants, fstatSync, lstatSync, openSync, rmSync } from 'node:fs';
import { ErrnoError, errnoCodeOfNumber } from './errno.js';
import { lastErrno, libc } from './libc.js';

const LOCK_EXCLUSIVE_NONBLOCKING = 2 | 4;

const flock = libc.func('int flock(int, int)') as (fd: number, operation: number) => number;

export interface FileLock {
  /** Also removes the file, unless it holds something and so is not a mere lock. */
  release(): void;
}

function isAtPath(fd: number, path: string): boolean {
  const held = fstatSync(fd);
  const named = lstatSync(path, { throwIfNoEntry: false });
  return named?.ino === held.ino && named.dev === held.dev;
}

/** Takes a lock that ends with this process, however it ends. Undefined if another process has it. */
export function tryLockFile(path: string): FileLock | undefined {
  const { O_CREAT, O_NOFOLLOW, O_NONBLOCK, O_RDWR } = constants;
  for (;;) {
    const fd = openSync(path, O_RDWR | O_CREAT | O_NOFOLLOW | O_NONBLOCK, 0o600);
    if (flock(fd, LOCK_EXCLUSIVE_NONBLOCKING) !== 0) {
      const code = errnoCodeOfNumber(lastErrno());
      closeSync(fd);
      if (code === 'EAGAIN') return undefined;
      throw new ErrnoError(code, `cannot lock ${path} (${code})`);
    }
    if (isAtPath(fd, path)) {
      return {
        release() {
          if (isAtPath(fd, path) && fstatSync(fd).size === 0) rmSync(path);
          closeSync(fd);
        },
      };
    }
    // The previous holder removed the file between our open and our lock.
    closeSync(fd);
  }
}
