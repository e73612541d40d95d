import type { Descriptor } from '../../descriptors.js';
import { PAGE_WORDS, type PageArena, type WordIndex } from '../../page-arena.js';
import { RecordTable } from '../../records.js';
import type { ObjectId } from '../common/base-pool.js';

/** A byte at the end of each page for every word before it. */
const SLOT_WORDS = Math.ceil(PAGE_WORDS / 5);

const slotWordOf = (object: ObjectId): WordIndex =>
  (object & -PAGE_WORDS) + PAGE_WORDS - SLOT_WORDS + ((object & (PAGE_WORDS - 1)) >> 2);
const slotShiftOf = (object: ObjectId): number => (object & 3) * 8;

/**
 * Where each object lies, which is all that changes when it moves. An entry takes five bytes: a record
 * that names the zspage, and a byte for the slot, since no zspage has more than 256.
 */
export class Locations {
  readonly records: RecordTable;
  private readonly arena: PageArena;

  constructor(arena: PageArena) {
    this.arena = arena;
    this.records = new RecordTable(arena, 1, SLOT_WORDS);
  }

  zspageOf(object: ObjectId): Descriptor {
    return this.arena.word(object);
  }

  slotOf(object: ObjectId): number {
    return (this.arena.word(slotWordOf(object)) >> slotShiftOf(object)) & 0xff;
  }

  /** For an object that must survive a crash. While its zspage is negated, only the header there tells its slot. */
  move(object: ObjectId, zspage: Descriptor, slot: number): void {
    this.arena.setWord(object, -zspage);
    this.set(object, zspage, slot);
  }

  set(object: ObjectId, zspage: Descriptor, slot: number): void {
    const word = slotWordOf(object);
    const shift = slotShiftOf(object);
    this.arena.setWord(word, (this.arena.word(word) & ~(0xff << shift)) | (slot << shift));
    this.arena.setWord(object, zspage);
  }
}
