import { uptime } from 'node:os';
import { performance } from 'node:perf_hooks';

/** Time and waiting, behind an interface so that simulations replay from a seed. */
export interface Clock {
  /** Milliseconds since the host booted, with a fraction. Never goes back. */
  nowMs(): number;
  /** Calls back once, without keeping the process alive. Returns a function that cancels the call. */
  after(delayMs: number, callback: () => void): () => void;
  /** Lets waiting I/O run, and at least `delayMs` pass. */
  pause(delayMs: number): Promise<void>;
}

const startedAtMs = uptime() * 1000 - performance.now();

export const systemClock: Clock = {
  nowMs: () => startedAtMs + performance.now(),
  after(delayMs, callback) {
    const timer = setTimeout(callback, delayMs).unref();
    return () => clearTimeout(timer);
  },
  pause: (delayMs) =>
    new Promise((resolve) => {
      if (delayMs > 0) setTimeout(resolve, delayMs);
      else setImmediate(resolve);
    }),
};
