import { type Address, PAGE_BYTES, Region } from '../linux/memory.js';

/** A segment of the longest runs is 1 GiB, the largest region. */
export const SEGMENT_RUNS_LOG2 = 15;
const SEGMENT_RUNS = 1 << SEGMENT_RUNS_LOG2;
const RUN_IN_SEGMENT = SEGMENT_RUNS - 1;

/** The most that is faulted in, or given back, at once. The cache holds two batches. */
const BATCH_PAGES = 64;

/** Address space for a fixed number of runs, with a bit for each that is in use or cached. */
class Segment {
  readonly region: Region;
  readonly words: Int32Array;
  takenRuns = 0;
  private readonly taken = new Int32Array(SEGMENT_RUNS / 32);
  private firstOpenWord = 0;

  constructor(runBytes: number) {
    this.region = new Region(SEGMENT_RUNS * runBytes);
    this.words = new Int32Array(this.region.buffer);
  }

  takeLowest(): number {
    while (this.taken[this.firstOpenWord] === -1) this.firstOpenWord++;
    const bits = this.taken[this.firstOpenWord];
    const lowestClear = ~bits & (bits + 1);
    this.taken[this.firstOpenWord] = bits | lowestClear;
    this.takenRuns++;
    return this.firstOpenWord * 32 + 31 - Math.clz32(lowestClear);
  }

  giveBack(index: number): void {
    this.taken[index >> 5] &= ~(1 << (index & 31));
    this.firstOpenWord = Math.min(this.firstOpenWord, index >> 5);
    this.takenRuns--;
  }

  /** Frees the page tables too. Failing that is no reason to break off the bookkeeping of a free. */
  releaseAll(): void {
    try {
      this.region.releaseAll();
    } catch {
      this.region.release(0, this.region.sizeBytes);
    }
  }
}

/**
 * Numbered runs of one length. A hole costs only address space, so runs never split, merge or move.
 * A small cache of resident runs turns page faults and `madvise` calls into one call a batch.
 */
export class RunSpace {
  readonly segments: Segment[] = [];
  private readonly runBytes: number;
  private readonly maxSegments: number;
  private readonly batchRuns: number;
  private readonly cache: Int32Array;
  private cachedRuns = 0;
  private heldRuns = 0;
  private firstOpenSegment = 0;

  constructor(runPages: number, maxRuns: number) {
    this.runBytes = runPages * PAGE_BYTES;
    this.maxSegments = maxRuns / SEGMENT_RUNS;
    this.batchRuns = Math.floor(BATCH_PAGES / runPages);
    this.cache = new Int32Array(2 * this.batchRuns);
  }

  get cachedBytes(): number {
    return this.cachedRuns * this.runBytes;
  }

  /** A run's number, from 1 up, or 0 when no address space is left. Its bytes are undefined. */
  take(): number {
    if (this.cachedRuns === 0 && !this.refill()) return 0;
    this.heldRuns++;
    return this.cache[--this.cachedRuns];
  }

  giveBack(index: number): void {
    if (this.cachedRuns === this.cache.length) this.flush(this.batchRuns);
    this.cache[this.cachedRuns++] = index;
    this.heldRuns--;
  }

  segmentOf(index: number): Segment {
    return this.segments[index >> SEGMENT_RUNS_LOG2];
  }

  /** Where a run starts in its segment. */
  offsetOf(index: number): number {
    return (index & RUN_IN_SEGMENT) * this.runBytes;
  }

  addressOf(index: number): Address {
    return this.segmentOf(index).region.address + this.offsetOf(index);
  }

  trim(): void {
    if (this.cachedRuns === 0) return;
    this.flush(this.cachedRuns);
    // Run 0 keeps `flush` from doing this. Segments stay mapped, since V8 answers each new one with a full GC.
    if (this.heldRuns === 0) this.segments[0].releaseAll();
  }

  reset(): void {
    for (const segment of this.segments) segment.releaseAll();
    this.segments.length = 0;
    this.cachedRuns = this.heldRuns = this.firstOpenSegment = 0;
  }

  private refill(): boolean {
    // Batches grow with use, so that a small pool has next to nothing resident in reserve.
    const wantedRuns = Math.min(this.batchRuns, 1 + (this.heldRuns >> 3));
    while (this.cachedRuns < wantedRuns) {
      const index = this.takeLowest();
      if (index === 0) break;
      this.cache[this.cachedRuns++] = index;
    }
    sortDescending(this.cache, this.cachedRuns);
    this.adviseOldest(this.cachedRuns, 'populate');
    return this.cachedRuns > 0;
  }

  private takeLowest(): number {
    while (this.segments[this.firstOpenSegment]?.takenRuns === SEGMENT_RUNS) this.firstOpenSegment++;
    if (this.firstOpenSegment === this.segments.length && !this.addSegment()) return 0;
    return this.firstOpenSegment * SEGMENT_RUNS + this.segments[this.firstOpenSegment].takeLowest();
  }

  private addSegment(): boolean {
    if (this.segments.length === this.maxSegments) return false;
    try {
      this.segments.push(new Segment(this.runBytes));
    } catch {
      return false;
    }
    // Run 0 is never handed out, so that 0 can mean none.
    if (this.segments.length === 1) this.segments[0].takeLowest();
    return true;
  }

  /** Gives the `count` runs that were cached first back to the host. */
  private flush(count: number): void {
    sortDescending(this.cache, count);
    this.adviseOldest(count, 'release');
    for (let position = 0; position < count; position++) {
      const index = this.cache[position];
      const segment = this.segmentOf(index);
      segment.giveBack(index & RUN_IN_SEGMENT);
      if (segment.takenRuns === 0) segment.releaseAll();
      this.firstOpenSegment = Math.min(this.firstOpenSegment, index >> SEGMENT_RUNS_LOG2);
    }
    this.cache.copyWithin(0, count, this.cachedRuns);
    this.cachedRuns -= count;
  }

  /** One system call for each stretch of neighbours among the first `count` cached runs, which are sorted. */
  private adviseOldest(count: number, advice: 'populate' | 'release'): void {
    let highest = 0;
    for (let position = 0; position < count; position++) {
      const index = this.cache[position];
      const stretchGoesOn =
        position + 1 < count && this.cache[position + 1] === index - 1 && (index & RUN_IN_SEGMENT) !== 0;
      if (stretchGoesOn) continue;
      const sizeBytes = (position - highest + 1) * this.runBytes;
      this.segmentOf(index).region[advice](this.offsetOf(index), sizeBytes);
      highest = position + 1;
    }
  }
}

/** An insertion sort: the input is short, and the built-in sort would need a new view of it. */
function sortDescending(values: Int32Array, count: number): void {
  for (let next = 1; next < count; next++) {
    const value = values[next];
    let position = next;
    for (; position > 0 && values[position - 1] < value; position--) values[position] = values[position - 1];
    values[position] = value;
  }
}
