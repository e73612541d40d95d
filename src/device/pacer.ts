import { availableParallelism } from 'node:os';
import type { Clock } from '../linux/clock.js';
import { ErrnoError } from '../linux/errno.js';

/** How a caller follows and stops a long operation. A stopped one rejects with EINTR, and keeps what it did. */
export interface Supervision {
  readonly signal?: AbortSignal;
  readonly onProgress?: (done: number, total: number) => void;
}

const SLICE_MS = 0.5;
const MAX_REST_STEP_MS = 20;

/** A real-time thread that never sleeps would starve every other program on a host with one CPU. */
export const FULL_DUTY_PERCENT = availableParallelism() > 1 ? 100 : 50;

/** Cuts long work into slices, between which requests are served, and holds it to a share of a CPU. */
export class Pacer {
  /** Told how long each slice took, waits left out. */
  onWork: (workedMs: number) => void = () => undefined;
  private sliceStartMs: number;

  constructor(
    private readonly clock: Clock,
    private readonly supervision: Supervision,
    private readonly dutyPercent: () => number = () => FULL_DUTY_PERCENT,
  ) {
    this.sliceStartMs = clock.nowMs();
  }

  /** Rests if the slice is used up. Rejects with EINTR once the work has been told to stop. */
  async pace(): Promise<void> {
    const sliceMs = this.clock.nowMs() - this.sliceStartMs;
    if (sliceMs >= SLICE_MS) {
      this.onWork(sliceMs);
      await this.rest(sliceMs);
      this.sliceStartMs = this.clock.nowMs();
    }
    if (this.supervision.signal?.aborted) throw new ErrnoError('EINTR', 'the operation was interrupted');
  }

  /** Awaits something that takes no CPU, such as a disk, without counting the time as work. */
  async wait<Result>(promise: Promise<Result>): Promise<Result> {
    const startMs = this.clock.nowMs();
    try {
      return await promise;
    } finally {
      this.sliceStartMs += this.clock.nowMs() - startMs;
    }
  }

  report(done: number, total: number): void {
    this.supervision.onProgress?.(Math.min(done, total), total);
  }

  /** In steps, so that a rise in duty or a stop ends a long rest. */
  private async rest(sliceMs: number): Promise<void> {
    const startMs = this.clock.nowMs();
    const owedMs = (): number => startMs + sliceMs * (100 / this.dutyPercent() - 1) - this.clock.nowMs();
    do {
      await this.clock.pause(Math.max(0, Math.min(MAX_REST_STEP_MS, Math.ceil(owedMs()))));
    } while (owedMs() > 0 && !this.supervision.signal?.aborted);
  }
}

/** Runs short steps in the order given. They share one slice, so that many of them hold up no more than one. */
export class Turns {
  private readonly pacer: Pacer;
  private queued: (() => void)[] = [];
  private running = false;

  constructor(clock: Clock) {
    this.pacer = new Pacer(clock, {}, () => 100);
  }

  /** The step must not throw. */
  add(step: () => void): void {
    this.queued.push(step);
    if (!this.running) void this.runAll();
  }

  /** The turn lasts until the step first waits. */
  take<Result>(step: () => Promise<Result> | Result): Promise<Result> {
    return new Promise<void>((resolve) => this.add(resolve)).then(step);
  }

  private async runAll(): Promise<void> {
    this.running = true;
    while (this.queued.length > 0) {
      const steps = this.queued;
      this.queued = [];
      for (const step of steps) {
        step();
        await this.pacer.pace();
      }
    }
    this.running = false;
  }
}
