import koffi from 'koffi';

/** The C library. Pass addresses as `uintptr_t`: koffi then takes and gives plain numbers, its fastest path. */
export const libc = koffi.load('libc.so.6');

/** The errno that this thread's latest C call left. */
export function lastErrno(): number {
  return koffi.errno();
}
