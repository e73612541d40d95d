import { libc } from './libc.js';

const CLOCK_THREAD_CPUTIME_ID = 3;

const clockGettime = libc.func('int clock_gettime(int, void *)');
const timespec = new BigInt64Array(2);

/** The CPU time that this thread has used. Unlike the time of day, it stands still while others have the CPU. */
export function threadTimeMs(): number {
  clockGettime(CLOCK_THREAD_CPUTIME_ID, timespec);
  return Number(timespec[0]) * 1000 + Number(timespec[1]) / 1e6;
}
