import { NONE, PAGE_WORDS, type PageArena, type WordIndex } from './page-arena.js';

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

// The header of each page.
const USED_RECORDS = 0;
const FIRST_FREE = 1;
const LINKS = 2;
const HEADER_WORDS = LINKS + LINK_WORDS;

const WITH_ROOM = 0;

/**
 * A slab of equal records in the arena's metadata pages. A record is named by its first word, and its
 * fields are offsets from there. A page is freed with its last record.
 */
export class RecordTable {
  private readonly arena: PageArena;
  private readonly recordWords: number;
  private readonly recordsEnd: number;
  private readonly pages: RecordLists;
  /** During adoption: a bit for each word that starts a kept record, or a page of this table. */
  private kept = new Int32Array(0);
  private keptPages: WordIndex[] = [];

  /** The last `spareWords` of each page are left to the caller. */
  constructor(arena: PageArena, recordWords: number, spareWords = 0) {
    this.recordsEnd = PAGE_WORDS - spareWords;
    this.arena = arena;
    this.recordWords = recordWords;
    this.pages = new RecordLists(arena, LINKS, 1);
  }

  /** A record with undefined contents, or NONE when memory runs out. */
  allocate(): WordIndex {
    const { arena } = this;
    const page = this.pages.first(WITH_ROOM) || this.addPage();
    if (page === NONE) return NONE;
    const record = arena.word(page + FIRST_FREE);
    const nextFree = arena.word(record);
    arena.setWord(page + FIRST_FREE, nextFree);
    arena.setWord(page + USED_RECORDS, arena.word(page + USED_RECORDS) + 1);
    if (nextFree === NONE) this.pages.remove(WITH_ROOM, page);
    return record;
  }

  free(record: WordIndex): void {
    const { arena } = this;
    const page = record & -PAGE_WORDS;
    const nextFree = arena.word(page + FIRST_FREE);
    const usedRecords = arena.word(page + USED_RECORDS) - 1;
    arena.setWord(record, nextFree);
    arena.setWord(page + FIRST_FREE, record);
    arena.setWord(page + USED_RECORDS, usedRecords);
    if (nextFree === NONE) this.pages.addFirst(WITH_ROOM, page);
    if (usedRecords > 0) return;
    this.pages.remove(WITH_ROOM, page);
    arena.freeMetadataPage(page);
  }

  /** Whether a number, which may be anything, is the place of a record that is kept or could be. */
  couldHold(record: number): boolean {
    if (!(record >= PAGE_WORDS && record < this.arena.adoptedWords)) return false;
    const page = record & -PAGE_WORDS;
    const offset = record - page;
    return (
      offset >= HEADER_WORDS &&
      offset + this.recordWords <= this.recordsEnd &&
      (offset - HEADER_WORDS) % this.recordWords === 0 &&
      (this.isKept(page) || this.arena.canKeepMetadataPage(page))
    );
  }

  /** For a number that `couldHold`. */
  isKept(record: WordIndex): boolean {
    return this.kept.length > 0 && (this.kept[record >> 5] & (1 << (record & 31))) !== 0;
  }

  keep(record: WordIndex): void {
    if (this.kept.length === 0) this.kept = new Int32Array(this.arena.adoptedWords / 32);
    const page = record & -PAGE_WORDS;
    if (!this.isKept(page)) {
      this.arena.keepMetadataPage(page);
      this.keptPages.push(page);
      this.kept[page >> 5] |= 1;
    }
    this.kept[record >> 5] |= 1 << (record & 31);
  }

  forEachKept(visit: (record: WordIndex) => void): void {
    for (const page of this.keptPages)
      this.forEachPlace(page, (record) => this.isKept(record) && visit(record));
  }

  /** Visits every place in a page where a record may lie. */
  forEachPlace(page: WordIndex, visit: (record: WordIndex) => unknown): void {
    const { recordWords } = this;
    for (let offset = HEADER_WORDS; offset + recordWords <= this.recordsEnd; offset += recordWords)
      visit(page + offset);
  }

  /** Frees every record that was not kept. */
  finishAdoption(): void {
    for (const page of this.keptPages) this.listFreeRecords(page);
    this.kept = new Int32Array(0);
    this.keptPages = [];
  }

  private addPage(): WordIndex {
    const page = this.arena.allocateMetadataPage();
    if (page !== NONE) this.listFreeRecords(page);
    return page;
  }

  private listFreeRecords(page: WordIndex): void {
    const { arena, recordWords } = this;
    let link = page + FIRST_FREE;
    let usedRecords = 0;
    for (
      let record = page + HEADER_WORDS;
      record + recordWords <= page + this.recordsEnd;
      record += recordWords
    ) {
      if (this.isKept(record)) {
        usedRecords++;
      } else {
        arena.setWord(link, record);
        link = record;
      }
    }
    arena.setWord(link, NONE);
    arena.setWord(page + USED_RECORDS, usedRecords);
    if (link !== page + FIRST_FREE) this.pages.addFirst(WITH_ROOM, page);
  }
}
