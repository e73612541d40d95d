import { writeFileSync } from 'node:fs';
import { constants } from 'node:os';
import { libc } from './libc.js';

const RLIMIT_CORE = 4;
const SIG_IGN = 1;

const setrlimit = libc.func('int setrlimit(int, const void *)') as (
  resource: number,
  limits: Buffer,
) => number;
const signal = libc.func('uintptr_t signal(int, uintptr_t)') as (signal: number, handler: number) => number;

/** Ends the process without waiting for its other threads, as `process.exit` would. */
export const exitImmediately = libc.func('void _exit(int)') as (code: number) => void;

export function disableCoreDumps(): void {
  setrlimit(RLIMIT_CORE, Buffer.alloc(16));
  // The kernel ignores that limit when core_pattern is a pipe. The filter leaves all memory out of such a dump.
  writeFileSync('/proc/self/coredump_filter', '0');
}

/** After `stty tostop`, a background job that writes is paused. A handler would only make the write repeat. */
export function allowBackgroundWrites(): void {
  signal(constants.signals.SIGTTOU, SIG_IGN);
}
