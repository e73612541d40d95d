import { libc } from './libc.js';

export const SEEK_SET = 0;
export const SEEK_CURRENT = 1;
export const SEEK_END = 2;

/** The new position, or -1 for a file that cannot seek. Unlike `fstat`, it can tell a block device's size. */
export const seek = libc.func('int64_t lseek(int, int64_t, int)') as (
  fd: number,
  offsetBytes: number,
  whence: number,
) => number;
