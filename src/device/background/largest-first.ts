import { MAX_REGION_BYTES, PAGE_BYTES, Region } from '../../linux/memory.js';

const BUCKET_BYTES = 64;
const BUCKETS = PAGE_BYTES / BUCKET_BYTES + 1;
const ENTRY_BYTES = 8;

/** A queue of pages that gives the largest objects first, and pages of about one size in the order added. */
export class LargestFirst {
  size = 0;
  private readonly region: Region;
  /** From entry 1: a page, and the next entry of its bucket. */
  private readonly entries: Uint32Array;
  private readonly heads = new Uint32Array(BUCKETS);
  private readonly tails = new Uint32Array(BUCKETS);

  constructor(maxPages: number) {
    this.region = new Region(Math.min(MAX_REGION_BYTES, (maxPages + 1) * ENTRY_BYTES));
    this.entries = new Uint32Array(this.region.buffer);
  }

  /** Pages past the capacity are left out. */
  add(index: number, sizeBytes: number): void {
    if ((this.size + 2) * ENTRY_BYTES > this.region.sizeBytes) return;
    const entry = ++this.size;
    const bucket = Math.floor(sizeBytes / BUCKET_BYTES);
    this.entries[entry * 2] = index;
    if (this.heads[bucket] === 0) this.heads[bucket] = entry;
    else this.entries[this.tails[bucket] * 2 + 1] = entry;
    this.tails[bucket] = entry;
  }

  take(maxPages: number): number[] {
    const pages: number[] = [];
    for (let bucket = BUCKETS - 1; bucket >= 0; bucket--) {
      while (this.heads[bucket] !== 0 && pages.length < maxPages) {
        pages.push(this.entries[this.heads[bucket] * 2]);
        this.heads[bucket] = this.entries[this.heads[bucket] * 2 + 1];
      }
    }
    return pages;
  }

  dispose(): void {
    this.region.releaseAll();
  }
}
