import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises';
import { threadTimeMs } from '../linux/threads.js';

/** Of the serving thread's time. */
const SHARE = 1 / 40;
/** What may be spent without a wait, after a quiet time. */
const BURST_MS = 50;
/** For the system calls and wake-ups around a job, which are not timed. */
const OVERHEAD_MS = 0.1;
const MIN_REFILL_INTERVAL_MS = 250;

/** Runs what other users ask for, in order, and within a small share of the thread that serves swap. */
export class Ration {
  waitingJobs = 0;
  /** When the jobs so far will have been paid for. */
  private paidAtMs = -Infinity;
  private refilledAtMs = -Infinity;
  private latestJob: Promise<unknown> = Promise.resolve();

  /** Each job has a turn of the event loop to itself. */
  run<Result>(job: () => Result | Promise<Result>): Promise<Result> {
    this.waitingJobs++;
    const result = this.latestJob.then(() => this.runInTurn(job));
    this.latestJob = result.catch(() => undefined);
    return result;
  }

  /** Allows another burst, for when the owner may be stuck behind the waiting jobs. */
  refill(): void {
    const nowMs = performance.now();
    if (this.waitingJobs === 0 || nowMs - this.refilledAtMs < MIN_REFILL_INTERVAL_MS) return;
    this.refilledAtMs = nowMs;
    this.paidAtMs = -Infinity;
  }

  private async runInTurn<Result>(job: () => Result | Promise<Result>): Promise<Result> {
    const waitMs = this.paidAtMs - performance.now() - BURST_MS / SHARE;
    await (waitMs > 0 ? sleep(waitMs) : nextTurn());
    const startMs = threadTimeMs();
    try {
      return await job();
    } finally {
      // A job that met a garbage collection must not shut everyone out for seconds.
      const costMs = Math.min(threadTimeMs() - startMs + OVERHEAD_MS, BURST_MS);
      this.paidAtMs = Math.max(this.paidAtMs, performance.now()) + costMs / SHARE;
      this.waitingJobs--;
    }
  }
}
