import { PAGE_BYTES } from '../linux/memory.js';
import { isRealTime } from '../linux/scheduling.js';
import type { Inbox, Source } from './inbox.js';
import { MAX_NAP_MS, MIN_NAP_MS, NAP_BYTES } from './tuning.js';

const neverSignalled = new Int32Array(new SharedArrayBuffer(4));

function sleep(durationMs: number): void {
  Atomics.wait(neverSignalled, 0, 0, durationMs);
}

/**
 * The kernel sends a write page by page. A real-time thread that waited on the socket would be woken by each
 * page, and take the CPU from the sender. So it sleeps on a timer instead, for about as long as the rest takes.
 */
export class Gathering {
  /** About how long NAP_BYTES take to arrive. */
  private fullNapMs = MIN_NAP_MS;

  constructor(
    private readonly preemptsSender = isRealTime(),
    private readonly nap = sleep,
  ) {}

  /** Sleeps once if more than a page of a payload is missing, and returns whether any of it came. */
  awaitPayload(inbox: Inbox, source: Source): boolean {
    const { missingBytes, sizeBytes } = inbox;
    if (!this.preemptsSender || missingBytes <= PAGE_BYTES) return false;
    const hopedBytes = Math.min(missingBytes, NAP_BYTES);
    this.nap(Math.max(MIN_NAP_MS, (this.fullNapMs * hopedBytes) / NAP_BYTES));
    const received = inbox.receiveFrom(source);
    const enough = inbox.sizeBytes - sizeBytes >= hopedBytes;
    this.fullNapMs = Math.min(MAX_NAP_MS, Math.max(MIN_NAP_MS, this.fullNapMs * (enough ? 0.9 : 1.5)));
    return received;
  }
}
