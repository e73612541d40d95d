import { NONE, PAGE_WORDS, type PageArena, type WordIndex } from './page-arena.js';
import { LINK_WORDS, RecordLists } from './record-lists.js';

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

  private addPage(): WordIndex {
    const { arena, recordWords } = this;
    const page = arena.allocateMetadataPage();
    if (page === NONE) return NONE;
    let link = page + FIRST_FREE;
    for (let offset = HEADER_WORDS; offset + recordWords <= this.recordsEnd; offset += recordWords) {
      arena.setWord(link, page + offset);
      link = page + offset;
    }
    arena.setWord(link, NONE);
    arena.setWord(page + USED_RECORDS, 0);
    this.pages.addFirst(WITH_ROOM, page);
    return page;
  }
}
