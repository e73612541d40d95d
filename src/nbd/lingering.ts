import { availableParallelism } from 'node:os';
import { performance } from 'node:perf_hooks';
import type { Inbox, Source } from './inbox.js';
import { ALONE_MS, MAX_POLL_BACKOFF, POLL_MS } from './tuning.js';

/** Reading the clock makes garbage, and each collection would show in the tail latency. */
const LOOKS_PER_CLOCK_READING = 16;

/**
 * Decides whether a connection that has answered everything stays on for the client's next request. That saves
 * a trip through the event loop, and a sleep and a wake-up, which cost more than serving a page.
 */
export class Lingering {
  private lastServed: object | undefined = undefined;
  private aloneFromMs = 0;
  private backoff = 0;
  private pollsToPassUp = 0;

  /** On a single CPU the client cannot send anything while we look for it. */
  constructor(private readonly clientRunsMeanwhile = availableParallelism() > 1) {}

  /** Notes a turn, and returns whether it may wait for input: not while other connections may be waiting for theirs. */
  startTurn(connection: object, nowMs: number): boolean {
    if (connection !== this.lastServed) {
      this.lastServed = connection;
      this.aloneFromMs = nowMs + ALONE_MS;
    }
    return nowMs >= this.aloneFromMs;
  }

  /** Returns whether input came. It polls for about POLL_MS at most, and ever more rarely while that does not pay. */
  awaitInput(inbox: Inbox, source: Source & { isReadable(): boolean }): boolean {
    if (!this.clientRunsMeanwhile) return false;
    if (inbox.receiveFrom(source)) return true;
    if (this.pollsToPassUp > 0) {
      this.pollsToPassUp--;
      return false;
    }
    const deadlineMs = performance.now() + POLL_MS;
    while (performance.now() < deadlineMs) {
      for (let look = 0; look < LOOKS_PER_CLOCK_READING; look++) {
        if (!source.isReadable()) continue;
        this.backoff >>= 1;
        return inbox.receiveFrom(source);
      }
    }
    this.pollsToPassUp = this.backoff;
    this.backoff = Math.min(MAX_POLL_BACKOFF, 2 * this.backoff + 1);
    return false;
  }
}
