import { PAGE_BYTES, Region } from '../linux/memory.js';
import { CLAIMED, IDLE, TIME_SHIFT, TIME_UNIT_MS, joinHalves } from './slot.js';

const SLOT_BYTES = 16;
const [LOW, HIGH, META, TIME] = [0, 1, 2, 3];
const TIME_BITS = -1 << TIME_SHIFT;

// A leaf is the slots in one page of memory, and a segment those in one mapping (16 GiB of device).
const LEAF_SHIFT = 8;
const LEAF_SLOTS = 1 << LEAF_SHIFT;
const SEGMENT_SHIFT = 22;
const SEGMENT_SLOTS = 1 << SEGMENT_SHIFT;
const SEGMENT_MASK = SEGMENT_SLOTS - 1;
const SEGMENT_LEAVES = SEGMENT_SLOTS / LEAF_SLOTS;

class Segment {
  readonly region = new Region(SEGMENT_SLOTS * SLOT_BYTES + SEGMENT_LEAVES * 2);
  readonly words = new Int32Array(this.region.buffer, 0, SEGMENT_SLOTS * 4);
  readonly leafCounts = new Uint16Array(this.region.buffer, SEGMENT_SLOTS * SLOT_BYTES, SEGMENT_LEAVES);
  leaves = 0;
}

const wordOf = (index: number, word: number): number => ((index & SEGMENT_MASK) << 2) | word;
const leafOf = (index: number): number => (index & SEGMENT_MASK) >> LEAF_SHIFT;

/**
 * A slot for every page of a device, in memory that exists only where pages are stored.
 * `meta`, `set` and `nextStored` take any index; the other methods need a stored page.
 */
export class SlotTable {
  private readonly segments: (Segment | undefined)[];
  private leaves = 0;

  constructor(readonly pageCount: number) {
    this.segments = new Array<Segment | undefined>(Math.ceil(pageCount / SEGMENT_SLOTS)).fill(undefined);
  }

  get residentBytes(): number {
    return this.leaves * PAGE_BYTES;
  }

  /** Zero for an empty slot. Looking at one touches no memory of its own. */
  meta(index: number): number {
    const segment = this.segments[index >>> SEGMENT_SHIFT];
    if (segment === undefined || segment.leafCounts[leafOf(index)] === 0) return 0;
    return segment.words[wordOf(index, META)];
  }

  low(index: number): number {
    return this.words(index)[wordOf(index, LOW)];
  }

  high(index: number): number {
    return this.words(index)[wordOf(index, HIGH)];
  }

  handle(index: number): number {
    return joinHalves(this.low(index), this.high(index));
  }

  accessedAtMs(index: number): number {
    const words = this.words(index);
    return (words[wordOf(index, TIME)] >>> 0) * TIME_UNIT_MS + (words[wordOf(index, META)] >>> TIME_SHIFT);
  }

  /** Maps what `set` will need, so that `set` cannot fail. */
  reserve(index: number): Segment {
    return (this.segments[index >>> SEGMENT_SHIFT] ??= new Segment());
  }

  /** Keeps the access time, since moving a page is not using it. */
  set(index: number, meta: number, low: number, high: number): void {
    const segment = this.reserve(index);
    const { words } = segment;
    // Writing first makes a fresh leaf fault once, not once to read and again to write.
    words[wordOf(index, LOW)] = low;
    words[wordOf(index, HIGH)] = high;
    const oldMeta = words[wordOf(index, META)];
    words[wordOf(index, META)] = (oldMeta & TIME_BITS) | meta;
    if (oldMeta === 0 && segment.leafCounts[leafOf(index)]++ === 0) {
      segment.leaves++;
      this.leaves++;
    }
  }

  clear(index: number): void {
    const segment = this.reserve(index);
    segment.words[wordOf(index, META)] = 0;
    if (--segment.leafCounts[leafOf(index)] > 0) return;
    this.leaves--;
    if (--segment.leaves === 0) segment.region.releaseAll();
    else segment.region.release(leafOf(index) * PAGE_BYTES, PAGE_BYTES);
  }

  /** Records an access at a whole number of milliseconds. */
  touch(index: number, nowMs: number): void {
    const words = this.words(index);
    const kept = words[wordOf(index, META)] & ~(TIME_BITS | IDLE | CLAIMED);
    words[wordOf(index, META)] = kept | (nowMs << TIME_SHIFT);
    words[wordOf(index, TIME)] = nowMs / TIME_UNIT_MS;
  }

  setFlag(index: number, flag: number): void {
    this.words(index)[wordOf(index, META)] |= flag;
  }

  clearFlag(index: number, flag: number): void {
    if (this.meta(index) & flag) this.words(index)[wordOf(index, META)] &= ~flag;
  }

  /** The first stored page from `index` on, or `end` if there is none before it. */
  nextStored(index: number, end = this.pageCount): number {
    while (index < end) {
      const segment = this.segments[index >>> SEGMENT_SHIFT];
      if (segment === undefined || segment.leaves === 0) index += SEGMENT_SLOTS - (index & SEGMENT_MASK);
      else if (segment.leafCounts[leafOf(index)] === 0) index += LEAF_SLOTS - (index & (LEAF_SLOTS - 1));
      else if (segment.words[wordOf(index, META)] === 0) index++;
      else return index;
    }
    return end;
  }

  destroy(): void {
    for (const segment of this.segments) segment?.region.releaseAll();
    this.segments.fill(undefined);
    this.leaves = 0;
  }

  private words(index: number): Int32Array {
    return (this.segments[index >>> SEGMENT_SHIFT] as Segment).words;
  }
}
