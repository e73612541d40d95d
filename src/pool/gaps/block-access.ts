import type { Address } from '../../linux/memory.js';
import { type Descriptor, runOf } from '../descriptors.js';
import { PAGE_WORDS, type PageArena } from '../page-arena.js';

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
