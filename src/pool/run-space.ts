import { type Address, copyMemory, hostPageBytes, PAGE_BYTES, Region } from '../linux/memory.js';

/** A segment of the longest runs is 1 GiB, the largest region. */
export const SEGMENT_RUNS_LOG2 = 15;
const SEGMENT_RUNS = 1 << SEGMENT_RUNS_LOG2;
const RUN_IN_SEGMENT = SEGMENT_RUNS - 1;

/** The most that is faulted in, or given back, at once. The cache holds two batches. */
const BATCH_PAGES = 64;

/** Whether runs share the host's pages, as on arm64 with pages of 16 or 64 KiB. */
export const RUNS_SHARE_PAGES = hostPageBytes > PAGE_BYTES;

/** Address space for a fixed number of runs, with a bit for each that is in use or cached. */
class Segment {
  readonly region: Region;
  readonly words: Int32Array;
  /** Where runs share pages: the number that each run's holder gave for itself. */
  readonly owners = new Int32Array(RUNS_SHARE_PAGES ? SEGMENT_RUNS : 0);
  takenRuns = 0;
  private readonly taken = new Int32Array(SEGMENT_RUNS / 32);
  private firstOpenWord = 0;
  /** Where runs share pages: how many runs in use lie in each host page, wholly or in part. */
  private readonly runsInPage: Uint8Array;
  /** Nothing from this run on is resident. */
  private touchedRuns = 0;

  constructor(private readonly runBytes: number) {
    this.region = new Region(SEGMENT_RUNS * runBytes);
    this.words = new Int32Array(this.region.buffer);
    this.runsInPage = new Uint8Array(RUNS_SHARE_PAGES ? this.region.sizeBytes / hostPageBytes : 0);
  }

  takeLowest(): number {
    while (this.taken[this.firstOpenWord] === -1) this.firstOpenWord++;
    const bits = this.taken[this.firstOpenWord];
    const lowestClear = ~bits & (bits + 1);
    this.taken[this.firstOpenWord] = bits | lowestClear;
    this.takenRuns++;
    const index = this.firstOpenWord * 32 + 31 - Math.clz32(lowestClear);
    this.touchedRuns = Math.max(this.touchedRuns, index + 1);
    return index;
  }

  /** Notes that a run's use starts or ends. Returns the bytes of the host pages that no other run in use needs. */
  countUse(offset: number, change: 1 | -1): number {
    if (!RUNS_SHARE_PAGES) return this.runBytes;
    let ownBytes = 0;
    for (
      let page = Math.floor(offset / hostPageBytes);
      page * hostPageBytes < offset + this.runBytes;
      page++
    ) {
      const runsBefore = this.runsInPage[page];
      this.runsInPage[page] += change;
      if (runsBefore === 0 || this.runsInPage[page] === 0) ownBytes += hostPageBytes;
    }
    return ownBytes;
  }

  populate(offset: number, sizeBytes: number): void {
    this.region.populate(offset, sizeBytes);
  }

  /** Gives back every host page that these free runs lie in, but for those that a run in use shares. */
  release(offset: number, sizeBytes: number): void {
    let firstPage = Math.floor(offset / hostPageBytes);
    let endPage = Math.ceil((offset + sizeBytes) / hostPageBytes);
    if (RUNS_SHARE_PAGES && this.runsInPage[firstPage] > 0) firstPage++;
    if (RUNS_SHARE_PAGES && this.runsInPage[endPage - 1] > 0) endPage--;
    if (endPage > firstPage)
      this.region.release(firstPage * hostPageBytes, (endPage - firstPage) * hostPageBytes);
  }

  /** For a segment whose contents no longer matter. Returns false once nothing is left. */
  releaseSlice(maxBytes: number): boolean {
    const endBytes = this.touchedRuns * this.runBytes;
    this.touchedRuns = Math.max(0, this.touchedRuns - Math.floor(maxBytes / this.runBytes));
    if (this.touchedRuns === 0) {
      this.releaseAll();
      return false;
    }
    const startBytes = this.touchedRuns * this.runBytes;
    this.runsInPage.fill(0, Math.floor(startBytes / hostPageBytes), Math.ceil(endBytes / hostPageBytes));
    this.release(startBytes, endBytes - startBytes);
    return true;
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
 * Numbered runs of one length. A hole costs only address space, so runs never split or merge.
 * A small cache of resident runs turns page faults and `madvise` calls into one call a batch.
 */
export class RunSpace {
  readonly segments: Segment[] = [];
  /** The host pages that the runs in use lie in. */
  heldBytes = 0;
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
    const index = this.cache[--this.cachedRuns];
    this.heldBytes += this.segmentOf(index).countUse(this.offsetOf(index), +1);
    return index;
  }

  giveBack(index: number): void {
    if (this.cachedRuns === this.cache.length) this.flush(this.batchRuns);
    this.cache[this.cachedRuns++] = index;
    this.heldRuns--;
    this.heldBytes -= this.segmentOf(index).countUse(this.offsetOf(index), -1);
  }

  setOwner(index: number, owner: number): void {
    this.segmentOf(index).owners[index & RUN_IN_SEGMENT] = owner;
  }

  /**
   * Frees a run by moving the last one into its place, and returns that one's owner, or 0 if it was the last.
   * A space that frees in no other way has no holes: its runs in use are numbered from 1 to their count.
   */
  giveBackAndPack(index: number): number {
    const last = this.heldRuns;
    const owner = index === last ? 0 : this.segmentOf(last).owners[last & RUN_IN_SEGMENT];
    if (index !== last) {
      copyMemory(this.addressOf(index), this.addressOf(last), this.runBytes);
      this.setOwner(index, owner);
    }
    this.giveBack(last);
    return owner;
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

  /** Forgets every run, and gives up to `maxBytes` back to the host. Returns false if nothing was left. */
  resetSlice(maxBytes: number): boolean {
    this.cachedRuns = this.heldRuns = this.heldBytes = this.firstOpenSegment = 0;
    const segment = this.segments.at(-1);
    if (segment?.releaseSlice(maxBytes) === false) this.segments.pop();
    return segment !== undefined;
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
      this.segmentOf(index)[advice](this.offsetOf(index), sizeBytes);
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
