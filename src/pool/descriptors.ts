import { NONE, type PageArena, type Run, type WordIndex } from './page-arena.js';
import { LINK_WORDS, RecordLists, type RecordTable } from './records.js';

/** The record that describes one run. An allocator's own fields start at DESCRIPTOR_WORDS. */
export type Descriptor = WordIndex;

/** Negated in a huge page's descriptor, which has no other word to say what it is. */
const RUN = 0;
const LRU_LINKS = 1;
export const DESCRIPTOR_WORDS = LRU_LINKS + LINK_WORDS;

const LRU = 0;

export function runOf(arena: PageArena, descriptor: Descriptor): Run {
  return Math.abs(arena.word(descriptor + RUN));
}

/** Every run that a pool holds, in the order in which they last took an object. */
export class Descriptors {
  count = 0;

  private readonly arena: PageArena;
  private readonly lru: RecordLists;

  constructor(arena: PageArena) {
    this.arena = arena;
    this.lru = new RecordLists(arena, LRU_LINKS, 1);
  }

  /** A new run with a descriptor from `table`, or NONE with nothing changed. */
  open(table: RecordTable, pages: number): Descriptor {
    const descriptor = table.allocate();
    if (descriptor === NONE) return NONE;
    const run = this.arena.allocateRun(pages, descriptor);
    if (run === NONE) {
      table.free(descriptor);
      return NONE;
    }
    this.arena.setWord(descriptor + RUN, run);
    this.lru.addFirst(LRU, descriptor);
    this.count++;
    return descriptor;
  }

  close(table: RecordTable, descriptor: Descriptor): void {
    this.count--;
    this.lru.remove(LRU, descriptor);
    const run = runOf(this.arena, descriptor);
    const moved = this.arena.freeRun(run);
    if (moved !== NONE) this.arena.setWord(moved + RUN, this.isHuge(moved) ? -run : run);
    table.free(descriptor);
  }

  markHuge(descriptor: Descriptor): void {
    this.arena.setWord(descriptor + RUN, -runOf(this.arena, descriptor));
  }

  isHuge(descriptor: Descriptor): boolean {
    return this.arena.word(descriptor + RUN) < 0;
  }

  markUsed(descriptor: Descriptor): void {
    this.lru.moveToFront(LRU, descriptor);
  }

  leastRecentlyUsed(): Descriptor {
    return this.lru.last(LRU);
  }
}
