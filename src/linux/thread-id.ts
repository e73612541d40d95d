import { systemCall } from './libc.js';

/** The kernel's id of the calling thread. */
export function currentThreadId(): number {
  return systemCall('gettid');
}

/** Whether a thread of this process still exists. */
export function threadExists(threadId: number): boolean {
  return systemCall('tgkill', process.pid, threadId) === 0;
}
