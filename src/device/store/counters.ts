/** Where pages are: one repeated word, primary codec or raw, a secondary codec, a group, the backing store. */
export type Tier = 'same' | 'fast' | 'recompressed' | 'grouped' | 'backing';

export interface TrafficStats {
  readonly requests: number;
  readonly bytes: number;
  readonly busyMs: number;
}

/** Tiers as array indexes, which are quicker to count by than names. */
export const TierIndex = { same: 0, fast: 1, recompressed: 2, grouped: 3, backing: 4 } as const;

export function byTier(counts: Float64Array): Record<Tier, number> {
  const [same, fast, recompressed, grouped, backing] = counts;
  return { same, fast, recompressed, grouped, backing };
}

export class Traffic implements TrafficStats {
  requests = 0;
  bytes = 0;
  busyMs = 0;

  count(bytes: number): void {
    this.requests++;
    this.bytes += bytes;
  }
}

/** What a device has counted since it was last reset. */
export class Counters {
  readonly tierPages = new Float64Array(5);
  readonly tierReads = new Float64Array(5);
  compressedBytes = 0;
  memoryPeakBytes = 0;
  hugePages = 0;
  hugePagesSince = 0;
  failedReads = 0;
  failedWrites = 0;
  readonly refusedWrites = { limit: 0, allocation: 0, backingRead: 0 };
  discardedPages = 0;
  /** Pages that clients stored, or that reads brought back to the fast tier. */
  arrivedPages = 0;
  promotedPages = 0;
  backingReads = 0;
  backingWrites = 0;
  failedBackingWrites = 0;
  flushes = 0;
  readonly reads = new Traffic();
  readonly writes = new Traffic();
  readonly discards = new Traffic();

  get storedPages(): number {
    return this.tierPages.reduce((sum, pages) => sum + pages);
  }

  /** Pages that take pool memory. */
  get residentPages(): number {
    return this.storedPages - this.tierPages[TierIndex.same] - this.tierPages[TierIndex.backing];
  }
}
