import { copyMemory } from '../../linux/memory.js';
import type { PageArena, Run } from '../page-arena.js';
import {
  BuddyPool,
  CHUNK_BYTES,
  HEADER_CHUNKS,
  LAYOUT_FIELDS_OFFSET,
  PAGE_CHUNKS,
} from './common/buddy-pool.js';

// The places in a page.
const FIRST = 0;
const MIDDLE = 1;
const LAST = 2;
const PLACES = 3;

// Header fields. The numbers rotate over the places, so that an object can change place and keep its handle.
const FIRST_BUDDY_OFFSET = LAYOUT_FIELDS_OFFSET;
/** While the middle object slides, the next two bytes hold its target, and the chunks that are there already. */
const MIDDLE_START_OFFSET = LAYOUT_FIELDS_OFFSET + 4;

/** An object at each end of a page, and a third between them that slides to keep the free chunks in one piece. */
export class Z3fold extends BuddyPool {
  constructor(arena: PageArena) {
    super(arena, PLACES);
  }

  protected place(run: Run): number {
    const firstChunks = this.chunksAt(run, FIRST);
    if (firstChunks === 0) return this.buddyAt(run, FIRST);
    if (this.chunksAt(run, LAST) === 0) return this.buddyAt(run, LAST);
    this.arena.setRunWord(run, MIDDLE_START_OFFSET, HEADER_CHUNKS + firstChunks);
    return this.buddyAt(run, MIDDLE);
  }

  protected firstChunkOf(run: Run, buddy: number): number {
    if (buddy === this.buddyAt(run, FIRST)) return HEADER_CHUNKS;
    if (buddy === this.buddyAt(run, LAST)) return PAGE_CHUNKS - this.chunksOf(run, buddy);
    return this.arena.runWord(run, MIDDLE_START_OFFSET);
  }

  protected override joinFreeChunks(run: Run): void {
    const middleChunks = this.chunksAt(run, MIDDLE);
    if (middleChunks === 0) return;
    const firstChunks = this.chunksAt(run, FIRST);
    const lastChunks = this.chunksAt(run, LAST);
    const from = this.arena.runWord(run, MIDDLE_START_OFFSET);
    const to = lastChunks > 0 ? PAGE_CHUNKS - lastChunks - middleChunks : HEADER_CHUNKS + firstChunks;
    if (to !== from) this.slideMiddle(run, from, to, 0);
    // Left alone, it becomes the first, so that two more can join it.
    if (firstChunks + lastChunks === 0)
      this.arena.setRunWord(run, FIRST_BUDDY_OFFSET, this.buddyAt(run, MIDDLE));
  }

  protected override repairLayout(run: Run): boolean {
    if (this.arena.runWord(run, FIRST_BUDDY_OFFSET) >>> 0 >= PLACES) return false;
    const start = this.arena.runWord(run, MIDDLE_START_OFFSET);
    const [from, to, doneChunks] = [start & 0xff, (start >> 8) & 0xff, start >>> 16];
    const chunks = this.chunksAt(run, MIDDLE);
    const fits = (first: number): boolean => first >= HEADER_CHUNKS && first + chunks <= PAGE_CHUNKS;
    if (fits(from) && fits(to) && from !== to && doneChunks < chunks)
      this.slideMiddle(run, from, to, doneChunks);
    return true;
  }

  /** In steps that do not overlap their own source, so that the one that a crash broke off can be made again. */
  private slideMiddle(run: Run, from: number, to: number, doneChunks: number): void {
    const page = this.arena.addressOf(run);
    const chunks = this.chunksAt(run, MIDDLE);
    for (let done = doneChunks; done < chunks;) {
      const step = Math.min(chunks - done, Math.abs(to - from));
      const skipped = to < from ? done : chunks - done - step;
      this.arena.setRunWord(run, MIDDLE_START_OFFSET, from | (to << 8) | (done << 16));
      copyMemory(
        page + (to + skipped) * CHUNK_BYTES,
        page + (from + skipped) * CHUNK_BYTES,
        step * CHUNK_BYTES,
      );
      done += step;
    }
    this.arena.setRunWord(run, MIDDLE_START_OFFSET, to);
  }

  private buddyAt(run: Run, place: number): number {
    return (this.arena.runWord(run, FIRST_BUDDY_OFFSET) + place) % PLACES;
  }

  private chunksAt(run: Run, place: number): number {
    return this.chunksOf(run, this.buddyAt(run, place));
  }
}
