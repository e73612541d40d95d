import { NONE, type PageArena, pagesOfRun, type Run, type WordIndex } from './page-arena.js';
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
    if (moved !== NONE) this.setRun(moved, run);
    table.free(descriptor);
  }

  /** For a run whose bytes have been copied to another. */
  setRun(descriptor: Descriptor, run: Run): void {
    this.arena.setWord(descriptor + RUN, this.isHuge(descriptor) ? -run : run);
  }

  /**
   * During adoption: the length of the run that a number, which may be anything, describes.
   * Zero unless it is a descriptor of `table` that is kept, or that could be.
   */
  adoptablePages(table: RecordTable, descriptor: number, isHuge = false): number {
    if (!table.couldHold(descriptor) || this.isHuge(descriptor) !== isHuge) return 0;
    const run = runOf(this.arena, descriptor);
    return table.isKept(descriptor) || this.arena.canKeepRun(run) ? pagesOfRun(run) : 0;
  }

  keep(table: RecordTable, descriptor: Descriptor): void {
    table.keep(descriptor);
    this.arena.keepRun(runOf(this.arena, descriptor), descriptor);
    this.lru.addFirst(LRU, descriptor);
    this.count++;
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
