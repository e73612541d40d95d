import { Region } from '../../linux/memory.js';

export const SLOT_BYTES = 16;
export const SEGMENT_SHIFT = 22;
export const SEGMENT_SLOTS = 1 << SEGMENT_SHIFT;
export const LEAF_SHIFT = 8;
export const LEAF_SLOTS = 1 << LEAF_SHIFT;

const LEAVES = SEGMENT_SLOTS / LEAF_SLOTS;
const LEAF_BYTES = LEAF_SLOTS * SLOT_BYTES;
const SLOTS_BYTES = LEAVES * LEAF_BYTES;
// After the slots comes an index: two bitmaps of the leaves, then a record of two 16-bit words for each leaf.
const BITMAP_BYTES = LEAVES / 8;
const RECORD_BYTES = 4;
const INDEX_BYTES = 2 * BITMAP_BYTES + LEAVES * RECORD_BYTES;
const RELEASE_STEP_BYTES = 2 ** 21;

/** The first leaf from `leaf` on whose bit is set, or the number of leaves. */
export function nextLeaf(bitmap: Int32Array, leaf: number): number {
  for (let word = leaf >> 5, wanted = -1 << leaf; word < bitmap.length; word++, wanted = -1) {
    const bits = bitmap[word] & wanted;
    if (bits !== 0) return word * 32 + 31 - Math.clz32(bits & -bits);
  }
  return LEAVES;
}

/** The slots of 16 GiB of a device, in one mapping. A host page of it is resident while one of its leaves is in use. */
export class SlotSegment {
  private readonly region = new Region(SLOTS_BYTES + INDEX_BYTES);
  readonly words = new Int32Array(this.region.buffer, 0, SLOTS_BYTES / 4);
  /** A bit for each leaf with a stored page, and for each with a marked window. */
  readonly usedLeaves = new Int32Array(this.region.buffer, SLOTS_BYTES, BITMAP_BYTES / 4);
  readonly markedLeaves = new Int32Array(this.region.buffer, SLOTS_BYTES + BITMAP_BYTES, BITMAP_BYTES / 4);
  /** For each leaf, how many pages it stores, and a mask of its marked windows. */
  private readonly records = new Uint16Array(this.region.buffer, SLOTS_BYTES + 2 * BITMAP_BYTES, LEAVES * 2);
  leaves = 0;
  residentBytes = 0;
  /** A bit for each host page of the index that has been written to. */
  private indexPages = 0;

  constructor(private readonly hostPageBytes: number) {}

  storedIn(leaf: number): number {
    return this.records[leaf * 2];
  }

  marksIn(leaf: number): number {
    return this.records[leaf * 2 + 1];
  }

  setMarks(leaf: number, marks: number): void {
    this.records[leaf * 2 + 1] = marks;
    if (marks === 0) this.markedLeaves[leaf >> 5] &= ~(1 << leaf);
    else this.markedLeaves[leaf >> 5] |= 1 << leaf;
  }

  /** Whether the host page that holds a leaf is resident. */
  holdsPageOf(leaf: number): boolean {
    const leavesPerPage = this.hostPageBytes / LEAF_BYTES;
    const first = leaf - (leaf % leavesPerPage);
    for (let other = first; other < first + leavesPerPage; other++) if (this.storedIn(other) > 0) return true;
    return false;
  }

  /** Counts a new page in a leaf. Both this and `removeFrom` return the change in `residentBytes`. */
  addTo(leaf: number): number {
    const beforeBytes = this.residentBytes;
    if (this.storedIn(leaf) === 0) {
      if (!this.holdsPageOf(leaf)) this.residentBytes += this.hostPageBytes;
      this.usedLeaves[leaf >> 5] |= 1 << leaf;
      this.leaves++;
      this.countIndexAt(0);
      this.countIndexAt(2 * BITMAP_BYTES + leaf * RECORD_BYTES);
    }
    this.records[leaf * 2]++;
    return this.residentBytes - beforeBytes;
  }

  removeFrom(leaf: number): number {
    if (--this.records[leaf * 2] > 0) return 0;
    const { residentBytes, hostPageBytes } = this;
    this.usedLeaves[leaf >> 5] &= ~(1 << leaf);
    this.setMarks(leaf, 0);
    if (--this.leaves === 0) {
      this.region.releaseAll();
      this.residentBytes = this.indexPages = 0;
    } else if (!this.holdsPageOf(leaf)) {
      this.region.release(leaf * LEAF_BYTES - ((leaf * LEAF_BYTES) % hostPageBytes), hostPageBytes);
      this.residentBytes -= hostPageBytes;
    }
    return this.residentBytes - residentBytes;
  }

  /** Gives everything back, a short step at a time. */
  *destroy(): Generator<void> {
    const steps = this.residentBytes > RELEASE_STEP_BYTES ? SLOTS_BYTES / RELEASE_STEP_BYTES : 0;
    for (let step = 0; step < steps; step++)
      yield this.region.release(step * RELEASE_STEP_BYTES, RELEASE_STEP_BYTES);
    yield this.region.releaseAll();
  }

  private countIndexAt(offset: number): void {
    const bit = 1 << Math.floor(offset / this.hostPageBytes);
    if ((this.indexPages & bit) === 0) this.residentBytes += this.hostPageBytes;
    this.indexPages |= bit;
  }
}
