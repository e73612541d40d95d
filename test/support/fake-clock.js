const turn = () => new Promise((resolve) => setImmediate(resolve));

/** A Clock that moves only when told to, and by `tickMs` at each reading, so that work slices end. */
export class FakeClock {
  #timers = new Set();

  constructor({ startMs = 1_000_000, tickMs = 0 } = {}) {
    this.timeMs = startMs;
    this.tickMs = tickMs;
  }

  nowMs() {
    return (this.timeMs += this.tickMs);
  }

  after(delayMs, callback) {
    const timer = { dueMs: this.timeMs + delayMs, callback };
    this.#timers.add(timer);
    return () => this.#timers.delete(timer);
  }

  /** Takes one turn of the event loop whatever the delay, so that awaited work ends without `advance`. */
  async pause(delayMs) {
    this.timeMs += delayMs;
    await turn();
  }

  /** Moves time on, and runs the timers that fall due, in order. */
  advance(deltaMs) {
    const endMs = this.timeMs + deltaMs;
    for (;;) {
      let next;
      for (const timer of this.#timers) if (!next || timer.dueMs < next.dueMs) next = timer;
      if (!next || next.dueMs > endMs) break;
      this.#timers.delete(next);
      this.timeMs = Math.max(this.timeMs, next.dueMs);
      next.callback();
    }
    this.timeMs = Math.max(this.timeMs, endMs);
  }
}
