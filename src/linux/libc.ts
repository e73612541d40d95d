import koffi from 'koffi';
import { ErrnoError, errnoCodeOfNumber } from './errno.js';

/** The C library. Pass addresses as `uintptr_t`: koffi then takes and gives plain numbers, its fastest path. */
export const libc = koffi.load('libc.so.6');

/** The errno that this thread's latest C call left. */
export function lastErrno(): number {
  return koffi.errno();
}

/** The error for a C call that has just failed. Take it before any other call, which may change errno. */
export function failureOf(call: string): ErrnoError {
  const code = errnoCodeOfNumber(lastErrno());
  return new ErrnoError(code, `${call} failed with ${code}`);
}
