import { libc } from './libc.js';

/** The kernel's id of the calling thread. */
export const currentThreadId = libc.func('int gettid()') as () => number;

const tgkill = libc.func('int tgkill(int, int, int)') as (pid: number, tid: number, signal: number) => number;

/** Whether a thread of this process still exists. */
export function threadExists(threadId: number): boolean {
  return tgkill(process.pid, threadId, 0) === 0;
}
