import type { PageArena, Run } from '../page-arena.js';
import { BuddyPool, HEADER_CHUNKS, PAGE_CHUNKS } from './common/buddy-pool.js';

const FIRST = 0;
const LAST = 1;

/** At most two objects a page, one at each end, so that the free chunks always lie between them. */
export class Zbud extends BuddyPool {
  constructor(arena: PageArena) {
    super(arena, 2);
  }

  protected place(run: Run): number {
    return this.chunksOf(run, FIRST) === 0 ? FIRST : LAST;
  }

  protected firstChunkOf(run: Run, buddy: number): number {
    return buddy === FIRST ? HEADER_CHUNKS : PAGE_CHUNKS - this.chunksOf(run, LAST);
  }
}
