import { NONE, type PageArena, type WordIndex } from './page-arena.js';

/** The words that a record needs to be on one list. */
export const LINK_WORDS = 2;

/** A family of circular, doubly linked lists of records. A record is on one of them at most. */
export class RecordLists {
  private readonly arena: PageArena;
  private readonly nextField: number;
  private readonly previousField: number;
  private readonly heads: Int32Array;

  /** `linkField` is where each record keeps its LINK_WORDS. */
  constructor(arena: PageArena, linkField: number, listCount: number) {
    this.arena = arena;
    this.nextField = linkField;
    this.previousField = linkField + 1;
    this.heads = new Int32Array(listCount);
  }

  first(list: number): WordIndex {
    return this.heads[list];
  }

  last(list: number): WordIndex {
    const first = this.heads[list];
    return first === NONE ? NONE : this.arena.word(first + this.previousField);
  }

  addFirst(list: number, record: WordIndex): void {
    const { arena, nextField, previousField } = this;
    const first = this.heads[list];
    const next = first === NONE ? record : first;
    const previous = first === NONE ? record : arena.word(first + previousField);
    arena.setWord(record + nextField, next);
    arena.setWord(record + previousField, previous);
    arena.setWord(previous + nextField, record);
    arena.setWord(next + previousField, record);
    this.heads[list] = record;
  }

  remove(list: number, record: WordIndex): void {
    const { arena, nextField, previousField } = this;
    const next = arena.word(record + nextField);
    const previous = arena.word(record + previousField);
    arena.setWord(previous + nextField, next);
    arena.setWord(next + previousField, previous);
    if (this.heads[list] === record) this.heads[list] = next === record ? NONE : next;
  }

  moveToFront(list: number, record: WordIndex): void {
    if (this.heads[list] === record) return;
    this.remove(list, record);
    this.addFirst(list, record);
  }
}
