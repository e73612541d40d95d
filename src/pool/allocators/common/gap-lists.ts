import { type Address, PAGE_BYTES } from '../../../linux/memory.js';
import { type Descriptor, runOf } from '../../descriptors.js';
import { NONE, PAGE_WORDS, type PageArena } from '../../page-arena.js';
import { TwoLevelBitmap } from './two-level-bitmap.js';

/** A stretch of one page, named by the page's descriptor and the word at which its tag lies; or NONE. */
export type Block = number;

/** A block's first word is its tag. Its size counts only what follows. */
export const TAG_BYTES = 4;

export const blockAt = (page: Descriptor, word: number): Block => page * PAGE_WORDS + word;
export const pageOf = (block: Block): Descriptor => Math.floor(block / PAGE_WORDS);
export const wordOf = (block: Block): number => block & (PAGE_WORDS - 1);

/** Rounds up to the alignment of blocks. */
export const aligned = (sizeBytes: number): number => (sizeBytes + 3) & ~3;

export function blockWord(arena: PageArena, block: Block, word: number): number {
  return arena.runWord(runOf(arena, pageOf(block)), (wordOf(block) + word) * 4);
}

export function setBlockWord(arena: PageArena, block: Block, word: number, value: number): void {
  arena.setRunWord(runOf(arena, pageOf(block)), (wordOf(block) + word) * 4, value);
}

/** The address of what follows the tag. */
export function contentsOf(arena: PageArena, block: Block): Address {
  return arena.addressOf(runOf(arena, pageOf(block))) + wordOf(block) * 4 + TAG_BYTES;
}

/** A smaller gap is on no list, and lies idle until a neighbour is freed. */
export const MIN_GAP_BYTES = 32;

const LIST_STEP_BYTES = 8;
const LIST_COUNT = PAGE_BYTES / LIST_STEP_BYTES;

// The links lie in the gap itself, after its tag, and take two words each.
const NEXT = 1;
const PREVIOUS = 3;

/** The free blocks of a heap, on a list for every 8 bytes of size. Every operation takes constant time. */
export class GapLists {
  count = 0;
  totalBytes = 0;

  private readonly arena: PageArena;
  private readonly heads = new Float64Array(LIST_COUNT);
  private readonly lengths = new Int32Array(LIST_COUNT);
  private readonly listsInUse = new TwoLevelBitmap();

  constructor(arena: PageArena) {
    this.arena = arena;
  }

  /** A gap from the first list whose gaps all hold `sizeBytes`, or NONE. */
  bestFit(sizeBytes: number): Block {
    return this.headOf(this.listsInUse.lowestFrom(Math.ceil(sizeBytes / LIST_STEP_BYTES)));
  }

  largest(): Block {
    return this.headOf(this.listsInUse.highest());
  }

  add(gap: Block, sizeBytes: number): void {
    if (sizeBytes < MIN_GAP_BYTES) return;
    const list = Math.floor(sizeBytes / LIST_STEP_BYTES);
    const next = this.heads[list];
    this.setLink(gap, NEXT, next);
    this.setLink(gap, PREVIOUS, NONE);
    if (next !== NONE) this.setLink(next, PREVIOUS, gap);
    this.heads[list] = gap;
    this.listsInUse.add(list);
    this.lengths[list]++;
    this.count++;
    this.totalBytes += sizeBytes;
  }

  remove(gap: Block, sizeBytes: number): void {
    if (sizeBytes < MIN_GAP_BYTES) return;
    const list = Math.floor(sizeBytes / LIST_STEP_BYTES);
    const next = this.link(gap, NEXT);
    const previous = this.link(gap, PREVIOUS);
    if (next !== NONE) this.setLink(next, PREVIOUS, previous);
    if (previous !== NONE) this.setLink(previous, NEXT, next);
    else this.heads[list] = next;
    if (--this.lengths[list] === 0) this.listsInUse.delete(list);
    this.count--;
    this.totalBytes -= sizeBytes;
  }

  /** The lists that are not empty. */
  census(): { minBytes: number; gaps: number }[] {
    const lists = Array.from(this.lengths, (gaps, list) => ({ minBytes: list * LIST_STEP_BYTES, gaps }));
    return lists.filter(({ gaps }) => gaps > 0);
  }

  private headOf(list: number): Block {
    return list < 0 ? NONE : this.heads[list];
  }

  private link(gap: Block, field: number): Block {
    return blockAt(blockWord(this.arena, gap, field), blockWord(this.arena, gap, field + 1));
  }

  private setLink(gap: Block, field: number, target: Block): void {
    setBlockWord(this.arena, gap, field, pageOf(target));
    setBlockWord(this.arena, gap, field + 1, wordOf(target));
  }
}
