import koffi from 'koffi';
import { errnoCodeOfNumber, ErrnoError } from './errno.js';

/**
 * The C library: musl answers to this name too. Bind only what both it and glibc 2.28 have.
 * Pass addresses as `uintptr_t`: koffi then takes and gives plain numbers, its fastest path.
 */
export const libc = koffi.load('libc.so.6');

/** Calls whose wrappers old glibc or musl lack. For the last two, musl has wrappers that always fail. */
export const SYSTEM_CALL_NUMBERS = {
  bpf: { x64: 321, arm64: 280 },
  gettid: { x64: 186, arm64: 178 },
  tgkill: { x64: 234, arm64: 131 },
  sched_setscheduler: { x64: 144, arm64: 119 },
  sched_getscheduler: { x64: 145, arm64: 120 },
} as const;

const syscall = libc.func('long syscall(long, long, long, const void *)') as (...values: unknown[]) => number;

/** Makes a call by its number. A third argument is a pointer, or null for zero. */
export function systemCall(
  name: keyof typeof SYSTEM_CALL_NUMBERS,
  first = 0,
  second = 0,
  third: Int32Array | null = null,
): number {
  return syscall(SYSTEM_CALL_NUMBERS[name][process.arch as 'x64' | 'arm64'], first, second, third);
}

/** The errno that this thread's latest C call left. */
export function lastErrno(): number {
  return koffi.errno();
}

/** The error for a C call that has just failed. Take it before any other call, which may change errno. */
export function failureOf(call: string): ErrnoError {
  const code = errnoCodeOfNumber(lastErrno());
  return new ErrnoError(code, `${call} failed with ${code}`);
}

/** koffi does not keep an argument alive, and C would write to a buffer that has been collected. */
const argumentsInUse = new Set<unknown[]>();

/** Makes a C call on a pool thread. `finish` gets the result while `lastErrno` is still that call's. */
export function callOffThread<Result = number>(
  native: ReturnType<typeof libc.func>,
  values: unknown[],
  finish = (result: number): Result => result as Result,
): Promise<Result> {
  return new Promise((resolve, reject) => {
    native.async(...values, (error: Error | null, result: number) => {
      argumentsInUse.delete(values);
      if (error) reject(error);
      else resolve(finish(result));
    });
    argumentsInUse.add(values);
  });
}

/** Likewise, for a call that gives zero unless it has failed. */
export async function checkedOffThread(
  name: string,
  native: ReturnType<typeof libc.func>,
  ...values: unknown[]
): Promise<void> {
  const failure = await callOffThread(native, values, (result) =>
    result === 0 ? undefined : failureOf(name),
  );
  if (failure) throw failure;
}

export const fcntl = libc.func('int fcntl(int, int, long)') as (
  fd: number,
  command: number,
  value: number,
) => number;

export const prctl = libc.func(
  'int prctl(int, unsigned long, unsigned long, unsigned long, unsigned long)',
) as (...values: [number, number, number, number, number]) => number;
