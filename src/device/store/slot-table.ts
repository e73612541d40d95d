import {
  LEAF_SHIFT,
  LEAF_SLOTS,
  nextLeaf,
  SEGMENT_SHIFT,
  SEGMENT_SLOTS,
  SLOT_BYTES,
  SlotSegment,
} from './slot-segment.js';
import { CLAIMED, IDLE, joinHalves, Kind, kindOf, TIME_SHIFT, TIME_UNIT_MS } from './slot.js';

const [LOW, HIGH, META, TIME] = [0, 1, 2, 3];
const TIME_BITS = -1 << TIME_SHIFT;
const SEGMENT_MASK = SEGMENT_SLOTS - 1;

/** A leaf has 16 windows. One is marked when a page of it enters the pool, so that scans can pass over the rest. */
export const WINDOW_SLOTS = 16;

const wordOf = (index: number, word: number): number => ((index & SEGMENT_MASK) << 2) | word;
const leafOf = (index: number): number => (index & SEGMENT_MASK) >> LEAF_SHIFT;
const windowInLeaf = (index: number): number => (index >>> 4) & 15;

/**
 * A slot for every page of a device, in memory that exists only where pages are stored.
 * Reading or changing a slot, other than by `meta` and `set`, needs a stored page.
 */
export class SlotTable {
  residentBytes = 0;
  private readonly segments: (SlotSegment | undefined)[];

  constructor(
    readonly pageCount: number,
    private readonly hostPageBytes: number,
  ) {
    this.segments = new Array<SlotSegment | undefined>(Math.ceil(pageCount / SEGMENT_SLOTS)).fill(undefined);
  }

  /** Zero for an empty slot. Looking at one touches no memory of its own. */
  meta(index: number): number {
    const segment = this.segments[index >>> SEGMENT_SHIFT];
    if (segment === undefined || segment.storedIn(leafOf(index)) === 0) return 0;
    return segment.words[wordOf(index, META)];
  }

  low(index: number): number {
    return this.words(index)[wordOf(index, LOW)];
  }

  high(index: number): number {
    return this.words(index)[wordOf(index, HIGH)];
  }

  setHigh(index: number, high: number): void {
    this.words(index)[wordOf(index, HIGH)] = high;
  }

  handle(index: number): number {
    return joinHalves(this.low(index), this.high(index));
  }

  accessedAtMs(index: number): number {
    const words = this.words(index);
    return (words[wordOf(index, TIME)] >>> 0) * TIME_UNIT_MS + (words[wordOf(index, META)] >>> TIME_SHIFT);
  }

  /** Maps what `set` will need, so that `set` cannot fail. */
  reserve(index: number): SlotSegment {
    return (this.segments[index >>> SEGMENT_SHIFT] ??= new SlotSegment(this.hostPageBytes));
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
    // The commonest case, a page written again, is counted and marked already.
    if (kindOf(oldMeta) === Kind.pooled) return;
    const leaf = leafOf(index);
    if (oldMeta === 0) this.residentBytes += segment.addTo(leaf);
    const mark = kindOf(meta) === Kind.pooled || kindOf(meta) === Kind.grouped ? 1 << windowInLeaf(index) : 0;
    if ((segment.marksIn(leaf) & mark) !== mark) segment.setMarks(leaf, segment.marksIn(leaf) | mark);
  }

  clear(index: number): void {
    const segment = this.reserve(index);
    segment.words[wordOf(index, META)] = 0;
    this.residentBytes += segment.removeFrom(leafOf(index));
  }

  /** What storing every page of a range would add, the index aside. It stops counting once past `enoughBytes`. */
  growthBytes(firstPage: number, endPage: number, enoughBytes: number): number {
    const step = this.hostPageBytes / SLOT_BYTES;
    let bytes = 0;
    for (let index = firstPage - (firstPage % step); index < endPage && bytes <= enoughBytes; index += step) {
      if (!this.segments[index >>> SEGMENT_SHIFT]?.holdsPageOf(leafOf(index))) bytes += this.hostPageBytes;
    }
    return bytes;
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
    while ((index = this.nextInLeaves('usedLeaves', index, end)) < end) {
      const words = this.words(index);
      const leafEnd = Math.min(end, index - (index % LEAF_SLOTS) + LEAF_SLOTS);
      for (; index < leafEnd; index++) if (words[wordOf(index, META)] !== 0) return index;
    }
    return end;
  }

  /** The first page of a marked window from `index` on, or `end` if there is none before it. */
  nextMarked(index: number, end: number): number {
    while ((index = this.nextInLeaves('markedLeaves', index, end)) < end) {
      const leafStart = index - (index % LEAF_SLOTS);
      const marks = this.reserve(index).marksIn(leafOf(index)) & (-1 << windowInLeaf(index));
      const found = leafStart + (31 - Math.clz32(marks & -marks)) * WINDOW_SLOTS;
      if (marks !== 0) return Math.min(end, Math.max(index, found));
      index = leafStart + LEAF_SLOTS;
    }
    return end;
  }

  /** For a marked window in which no page takes pool memory any more. */
  unmark(index: number): void {
    const segment = this.reserve(index);
    segment.setMarks(leafOf(index), segment.marksIn(leafOf(index)) & ~(1 << windowInLeaf(index)));
  }

  /** Gives everything back, a short step at a time. */
  *destroy(): Generator<void> {
    for (const segment of this.segments.splice(0)) if (segment) yield* segment.destroy();
    this.residentBytes = 0;
  }

  /** The first page from `index` on whose leaf is in a bitmap. From `end` on, there is none. */
  private nextInLeaves(bitmap: 'usedLeaves' | 'markedLeaves', index: number, end: number): number {
    while (index < end) {
      const segment = this.segments[index >>> SEGMENT_SHIFT];
      const start = index - (index & SEGMENT_MASK);
      const offset = segment?.leaves ? nextLeaf(segment[bitmap], leafOf(index)) * LEAF_SLOTS : SEGMENT_SLOTS;
      if (offset < SEGMENT_SLOTS) return Math.max(index, start + offset);
      index = start + SEGMENT_SLOTS;
    }
    return end;
  }

  private words(index: number): Int32Array {
    return (this.segments[index >>> SEGMENT_SHIFT] as SlotSegment).words;
  }
}
