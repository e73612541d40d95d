import { ErrnoError } from '../../linux/errno.js';
import { PAGE_BYTES } from '../../linux/memory.js';
import type { State } from '../../linux/state.js';

const CELLS = 64;

/** Where pages are: one repeated word, primary codec or raw, a secondary codec, a group, the backing store. */
export type Tier = 'same' | 'fast' | 'recompressed' | 'grouped' | 'backing';

export interface TrafficStats {
  readonly requests: number;
  readonly bytes: number;
  readonly busyMs: number;
}

/** Tiers as array indexes, which are quicker to count by than names. A lost page is in none of the tiers. */
export const TierIndex = { same: 0, fast: 1, recompressed: 2, grouped: 3, backing: 4, lost: 5 } as const;

export function byTier(counts: Float64Array): Record<Tier, number> {
  const [same, fast, recompressed, grouped, backing] = counts;
  return { same, fast, recompressed, grouped, backing };
}

/** Makes each name a property of `owner` that lives in its `cells`, so that counts outlive the process. */
export function defineCells(owner: { readonly cells: Float64Array }, names: readonly string[]): void {
  for (const [cell, name] of names.entries()) {
    Object.defineProperty(owner, name, {
      get(this: typeof owner) {
        return this.cells[cell];
      },
      set(this: typeof owner, count: number) {
        this.cells[cell] = count;
      },
    });
  }
}

/** A part of one page, which has its memory from the start. */
export function openPage(state: State, name: string): ArrayBuffer {
  const page = state.part(name, PAGE_BYTES);
  if (page.populate(0, PAGE_BYTES)) return page.buffer;
  throw new ErrnoError('ENOMEM', "the host has no memory for a device's tables");
}

/** A page of the state as counts. No check covers them, but a stray write must not leave nonsense for good. */
export function openCells(state: State, name: string): Float64Array {
  const cells = new Float64Array(openPage(state, name), 0, CELLS);
  for (let cell = 0; cell < CELLS; cell++) if (!(cells[cell] >= 0 && cells[cell] < 2 ** 64)) cells[cell] = 0;
  return cells;
}

export class Traffic implements TrafficStats {
  declare requests: number;
  declare bytes: number;
  declare busyMs: number;

  constructor(readonly cells: Float64Array) {}

  count(bytes: number): void {
    this.requests++;
    this.bytes += bytes;
  }

  snapshot(): TrafficStats {
    return { requests: this.requests, bytes: this.bytes, busyMs: this.busyMs };
  }
}
defineCells(Traffic.prototype, ['requests', 'bytes', 'busyMs']);

class RefusedWrites {
  declare limit: number;
  declare allocation: number;
  declare backingRead: number;

  constructor(readonly cells: Float64Array) {}
}
defineCells(RefusedWrites.prototype, ['limit', 'allocation', 'backingRead']);

/** What a device has counted since it was last reset. The places of the cells are part of the state's format. */
export class Counters {
  // What is stored now. Each daemon counts this for itself.
  readonly tierPages = new Float64Array(6);
  compressedBytes = 0;
  hugePages = 0;

  declare memoryPeakBytes: number;
  declare hugePagesSince: number;
  declare failedReads: number;
  declare failedWrites: number;
  declare discardedPages: number;
  /** Pages that clients stored, or that reads brought back to the fast tier. */
  declare arrivedPages: number;
  declare promotedPages: number;
  declare backingReads: number;
  declare backingWrites: number;
  declare failedBackingWrites: number;
  declare flushes: number;
  /** As it was last noted: the pool counts these. */
  declare compactedPages: number;
  readonly reads: Traffic;
  readonly writes: Traffic;
  readonly discards: Traffic;
  readonly refusedWrites: RefusedWrites;
  readonly tierReads: Float64Array;

  constructor(readonly cells: Float64Array = new Float64Array(CELLS)) {
    this.reads = new Traffic(cells.subarray(32));
    this.writes = new Traffic(cells.subarray(36));
    this.discards = new Traffic(cells.subarray(40));
    this.refusedWrites = new RefusedWrites(cells.subarray(44));
    this.tierReads = cells.subarray(48, 54);
  }

  get storedPages(): number {
    return this.tierPages.reduce((sum, pages) => sum + pages);
  }

  /** Pages that take pool memory. */
  get residentPages(): number {
    return (
      this.tierPages[TierIndex.fast] +
      this.tierPages[TierIndex.recompressed] +
      this.tierPages[TierIndex.grouped]
    );
  }
}
defineCells(Counters.prototype, [
  'memoryPeakBytes',
  'hugePagesSince',
  'failedReads',
  'failedWrites',
  'discardedPages',
  'arrivedPages',
  'promotedPages',
  'backingReads',
  'backingWrites',
  'failedBackingWrites',
  'flushes',
  'compactedPages',
]);
