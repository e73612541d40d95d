import { failureOf, libc, systemCall } from './libc.js';

export const SchedulingPolicy = { normal: 0, fifo: 1, roundRobin: 2 } as const;
export type SchedulingPolicy = (typeof SchedulingPolicy)[keyof typeof SchedulingPolicy];

const PR_SET_IO_FLUSHER = 57;
const PR_GET_IO_FLUSHER = 58;

const prctl = libc.func('int prctl(int, unsigned long, unsigned long, unsigned long, unsigned long)') as (
  ...values: [number, number, number, number, number]
) => number;

function check(call: string, result: number): void {
  if (result !== 0) throw failureOf(call);
}

/** For one thread. Threads and processes that it starts inherit the policy. */
export function setSchedulingPolicy(threadId: number, policy: SchedulingPolicy, priority: number): void {
  check('sched_setscheduler', systemCall('sched_setscheduler', threadId, policy, Int32Array.of(priority)));
}

export function isRealTime(): boolean {
  const policy = systemCall('sched_getscheduler');
  return policy === SchedulingPolicy.fifo || policy === SchedulingPolicy.roundRobin;
}

/**
 * Tells the kernel that block I/O waits for the calling thread, so that its allocations must never wait for
 * block I/O. A thread can do this only for itself. It is inherited, also across exec.
 */
export function setIoFlusher(enabled: boolean): void {
  check('PR_SET_IO_FLUSHER', prctl(PR_SET_IO_FLUSHER, Number(enabled), 0, 0, 0));
}

export function isIoFlusher(): boolean {
  return prctl(PR_GET_IO_FLUSHER, 0, 0, 0, 0) === 1;
}
