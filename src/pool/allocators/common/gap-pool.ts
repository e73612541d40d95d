import { PAGE_BYTES } from '../../../linux/memory.js';
import { type Descriptor, DESCRIPTOR_WORDS } from '../../descriptors.js';
import { NONE, PAGE_WORDS, type PageArena } from '../../page-arena.js';
import { formatClassTable } from '../../pool.js';
import { RecordTable } from '../../records.js';
import { BasePool } from './base-pool.js';
import {
  type Block,
  blockAt,
  blockWord,
  GapLists,
  MIN_GAP_BYTES,
  pageOf,
  setBlockWord,
  TAG_BYTES,
  wordOf,
} from './gap-lists.js';

// A tag packs the size in words (10 bits), the previous block's word (10), a free flag and a note (11).
const TEN_BITS = 0x3ff;
const PREVIOUS_SHIFT = 10;
const IS_FREE = 1 << 20;
const NOTE_SHIFT = 21;

const EMPTY_PAGE_GAP_BYTES = PAGE_BYTES - TAG_BYTES;

/** Pages cut into tagged blocks, as in TLSF. Free neighbours merge at once, so no two gaps touch. */
class PageHeap {
  readonly gaps: GapLists;
  usedBlocks = 0;

  private readonly arena: PageArena;

  constructor(arena: PageArena) {
    this.arena = arena;
    this.gaps = new GapLists(arena);
  }

  /** Returns the gap that fills the page. */
  addPage(page: Descriptor): Block {
    const gap = blockAt(page, 0);
    this.makeGap(gap, EMPTY_PAGE_GAP_BYTES, 0);
    return gap;
  }

  sizeOf(block: Block): number {
    return (this.tagOf(block) & TEN_BITS) * 4;
  }

  /** Eleven bits of a used block's tag that are its owner's to use. */
  noteOf(block: Block): number {
    return this.tagOf(block) >>> NOTE_SHIFT;
  }

  setNote(block: Block, note: number): void {
    this.setTag(block, (this.tagOf(block) & ~(-1 << NOTE_SHIFT)) | (note << NOTE_SHIFT));
  }

  /** Makes a used block of the start of a gap. `sizeBytes` is a multiple of 4. */
  take(gap: Block, sizeBytes: number): void {
    const gapBytes = this.sizeOf(gap);
    this.gaps.remove(gap, gapBytes);
    this.setTag(gap, (sizeBytes / 4) | (this.previousWordOf(gap) << PREVIOUS_SHIFT));
    if (gapBytes > sizeBytes) this.makeGap(this.after(gap), gapBytes - sizeBytes - TAG_BYTES, wordOf(gap));
    this.usedBlocks++;
  }

  /** Frees a block. Returns true if that emptied its page, which has then left the heap. */
  release(block: Block): boolean {
    let start = block;
    let sizeBytes = this.sizeOf(block);
    const next = this.after(block);
    if (next !== NONE && this.isFree(next)) sizeBytes += this.absorb(next);
    const previous = block - wordOf(block) + this.previousWordOf(block);
    if (previous !== block && this.isFree(previous)) {
      sizeBytes += this.absorb(previous);
      start = previous;
    }
    this.usedBlocks--;
    if (sizeBytes === EMPTY_PAGE_GAP_BYTES) return true;
    this.makeGap(start, sizeBytes, this.previousWordOf(start));
    return false;
  }

  usedBlocksIn(page: Descriptor): Block[] {
    const blocks: Block[] = [];
    for (let block = blockAt(page, 0); block !== NONE; block = this.after(block)) {
      if (!this.isFree(block)) blocks.push(block);
    }
    return blocks;
  }

  /** Takes a gap off its list, and returns the bytes that it adds to its neighbour. */
  private absorb(gap: Block): number {
    const sizeBytes = this.sizeOf(gap);
    this.gaps.remove(gap, sizeBytes);
    return sizeBytes + TAG_BYTES;
  }

  private makeGap(gap: Block, sizeBytes: number, previousWord: number): void {
    this.setTag(gap, (sizeBytes / 4) | (previousWord << PREVIOUS_SHIFT) | IS_FREE);
    this.gaps.add(gap, sizeBytes);
    const next = this.after(gap);
    if (next === NONE) return;
    this.setTag(next, (this.tagOf(next) & ~(TEN_BITS << PREVIOUS_SHIFT)) | (wordOf(gap) << PREVIOUS_SHIFT));
  }

  /** The next block in the same page, or NONE. */
  private after(block: Block): Block {
    const words = (TAG_BYTES + this.sizeOf(block)) / 4;
    return wordOf(block) + words === PAGE_WORDS ? NONE : block + words;
  }

  /** A page's first block names itself. */
  private previousWordOf(block: Block): number {
    return (this.tagOf(block) >> PREVIOUS_SHIFT) & TEN_BITS;
  }

  private isFree(block: Block): boolean {
    return (this.tagOf(block) & IS_FREE) !== 0;
  }

  private tagOf(block: Block): number {
    return blockWord(this.arena, block, 0);
  }

  private setTag(block: Block, tag: number): void {
    setBlockWord(this.arena, block, 0, tag);
  }
}

/** What xvmalloc and vstore share: a heap of variable-size blocks that grows and shrinks by single pages. */
export abstract class GapPool extends BasePool {
  protected readonly heap: PageHeap;
  protected objectCount = 0;
  private readonly descriptors: RecordTable;
  private pageCount = 0;

  constructor(arena: PageArena) {
    // A larger object would leave no gap worth listing.
    super(arena, PAGE_BYTES - 2 * TAG_BYTES - MIN_GAP_BYTES + 1);
    this.descriptors = new RecordTable(arena, DESCRIPTOR_WORDS);
    this.heap = new PageHeap(arena);
  }

  describeClasses(): string {
    const counts = ['gaps', 'blocks', 'obj_used', 'pages_used'];
    return formatClassTable(['kind', 'size', ...counts], counts, [
      ...this.heap.gaps.census().map(({ minBytes, gaps }) => ({ kind: 'free', size: minBytes, gaps })),
      { kind: 'used', blocks: this.heap.usedBlocks, obj_used: this.objectCount, pages_used: this.pageCount },
      { kind: 'huge', obj_used: this.hugePages, pages_used: this.hugePages },
    ]);
  }

  /** The gap that fills a new page, or NONE. */
  protected grow(): Block {
    const page = this.runs.open(this.descriptors, 1);
    if (page === NONE) return NONE;
    this.pageCount++;
    return this.heap.addPage(page);
  }

  protected takeBlock(gap: Block, sizeBytes: number): void {
    this.heap.take(gap, sizeBytes);
    this.runs.markUsed(pageOf(gap));
  }

  protected freeBlock(block: Block): void {
    if (!this.heap.release(block)) return;
    this.pageCount--;
    this.runs.close(this.descriptors, pageOf(block));
  }
}
