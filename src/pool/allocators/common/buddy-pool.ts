import { type Address, PAGE_BYTES } from '../../../linux/memory.js';
import { type Descriptor, DESCRIPTOR_WORDS, runOf } from '../../descriptors.js';
import { NONE, type PageArena, type Run } from '../../page-arena.js';
import { formatClassTable } from '../../pool.js';
import { LINK_WORDS, RecordLists, RecordTable } from '../../records.js';
import { BasePool, type ObjectId } from './base-pool.js';
import { TwoLevelBitmap } from './two-level-bitmap.js';

export const CHUNK_BYTES = 64;
export const PAGE_CHUNKS = PAGE_BYTES / CHUNK_BYTES;
export const HEADER_CHUNKS = 1;
const USABLE_CHUNKS = PAGE_CHUNKS - HEADER_CHUNKS;

/** An object's id is its page's descriptor times this, plus its number in the page. */
const IDS_PER_PAGE = 4;

/** The header starts with the size of each object in chunks, by number. A layout's own fields follow. */
export const LAYOUT_FIELDS_OFFSET = 4 * IDS_PER_PAGE;

const UNBUDDIED_LINKS = DESCRIPTOR_WORDS;
/** During adoption, while no page is on a list: a bit for each kept number. */
const KEPT_BUDDIES = UNBUDDIED_LINKS;
const NO_ROOM = 0;

/**
 * What zbud and z3fold share: a few objects a page, measured in chunks after a one-chunk header, and
 * lists of the pages that can take another, by their free chunks. A subclass lays the page out.
 */
export abstract class BuddyPool extends BasePool {
  private readonly buddiesPerPage: number;
  private readonly descriptors: RecordTable;
  private readonly unbuddied: RecordLists;
  private readonly listsInUse = new TwoLevelBitmap();
  private readonly pagesByRoom = new Int32Array(USABLE_CHUNKS);
  private readonly objectsByRoom = new Int32Array(USABLE_CHUNKS);

  constructor(arena: PageArena, buddiesPerPage: number) {
    // An object that would leave no chunk for a buddy has no use for a header.
    super(arena, (USABLE_CHUNKS - 1) * CHUNK_BYTES + 1);
    this.buddiesPerPage = buddiesPerPage;
    this.descriptors = new RecordTable(arena, UNBUDDIED_LINKS + LINK_WORDS);
    this.unbuddied = new RecordLists(arena, UNBUDDIED_LINKS, USABLE_CHUNKS);
  }

  /** Picks a vacant number for a new object, in a page whose free chunks can hold it. */
  protected abstract place(run: Run): number;
  protected abstract firstChunkOf(run: Run, buddy: number): number;
  /** Called when an object has left a page that holds others. The free chunks must end up side by side. */
  protected joinFreeChunks?(run: Run): void;
  /** During adoption: completes what a crash broke off. Returns false if the layout's own fields make no sense. */
  protected repairLayout?(run: Run): boolean;

  describeClasses(): string {
    const rows = Array.from(this.pagesByRoom, (pages, room) => ({
      kind: room === NO_ROOM ? 'full' : 'unbuddied',
      free_chunks: room,
      obj_used: this.objectsByRoom[room],
      pages_used: pages,
    }));
    return formatClassTable(
      ['kind', 'free_chunks', 'obj_used', 'pages_used'],
      ['obj_used', 'pages_used'],
      [...rows, { kind: 'huge', obj_used: this.hugePages, pages_used: this.hugePages }],
    );
  }

  /** Zero for a vacant number. */
  protected chunksOf(run: Run, buddy: number): number {
    return this.arena.runWord(run, 4 * buddy);
  }

  protected allocateObject(sizeBytes: number): ObjectId {
    const chunks = Math.ceil(sizeBytes / CHUNK_BYTES);
    const room = this.listsInUse.lowestFrom(chunks);
    const page = room < 0 ? this.openPage() : this.unbuddied.first(room);
    if (page === NONE) return NONE;
    if (room >= 0) this.fileByRoom(page, -1);
    const run = runOf(this.arena, page);
    const buddy = this.place(run);
    this.arena.setRunWord(run, 4 * buddy, chunks);
    this.fileByRoom(page, +1);
    this.runs.markUsed(page);
    return page * IDS_PER_PAGE + buddy;
  }

  protected locateObject(object: ObjectId): Address {
    const run = runOf(this.arena, Math.floor(object / IDS_PER_PAGE));
    return this.arena.addressOf(run) + this.firstChunkOf(run, object % IDS_PER_PAGE) * CHUNK_BYTES;
  }

  protected freeObject(object: ObjectId): void {
    const page = Math.floor(object / IDS_PER_PAGE);
    const run = runOf(this.arena, page);
    const objects = this.fileByRoom(page, -1);
    if (objects === 1) return this.runs.close(this.descriptors, page);
    this.arena.setRunWord(run, 4 * (object % IDS_PER_PAGE), 0);
    this.joinFreeChunks?.(run);
    this.fileByRoom(page, +1);
  }

  protected objectCostBytes(sizeBytes: number): number {
    return Math.ceil(sizeBytes / CHUNK_BYTES) * CHUNK_BYTES;
  }

  protected objectsIn(page: Descriptor): ObjectId[] {
    return Array.from({ length: this.buddiesPerPage }, (_, buddy) => buddy)
      .filter((buddy) => this.chunksOf(runOf(this.arena, page), buddy) > 0)
      .map((buddy) => page * IDS_PER_PAGE + buddy);
  }

  protected keepObject(object: ObjectId, sizeBytes: number): boolean {
    const { arena, descriptors } = this;
    const page = Math.floor(object / IDS_PER_PAGE);
    const buddy = object % IDS_PER_PAGE;
    if (buddy >= this.buddiesPerPage || this.runs.adoptablePages(descriptors, page) !== 1) return false;
    const run = runOf(arena, page);
    const chunks = Math.ceil(sizeBytes / CHUNK_BYTES);
    const kept = descriptors.isKept(page) ? arena.word(page + KEPT_BUDDIES) : 0;
    if (this.chunksOf(run, buddy) !== chunks || (kept === 0 && this.repairLayout?.(run) === false))
      return false;
    const first = this.firstChunkOf(run, buddy);
    if (first < HEADER_CHUNKS || first + chunks > PAGE_CHUNKS) return false;
    for (let other = 0; other < this.buddiesPerPage; other++) {
      if ((kept & (1 << other)) === 0) continue;
      const otherFirst = this.firstChunkOf(run, other);
      if (first < otherFirst + this.chunksOf(run, other) && otherFirst < first + chunks) return false;
    }
    if (kept === 0) this.runs.keep(descriptors, page);
    arena.setWord(page + KEPT_BUDDIES, kept | (1 << buddy));
    return true;
  }

  protected finishAdoption(): void {
    const { arena } = this;
    this.descriptors.forEachKept((page) => {
      const run = runOf(arena, page);
      for (let buddy = 0; buddy < this.buddiesPerPage; buddy++)
        if ((arena.word(page + KEPT_BUDDIES) & (1 << buddy)) === 0) arena.setRunWord(run, 4 * buddy, 0);
      this.joinFreeChunks?.(run);
      this.fileByRoom(page, +1);
    });
    this.descriptors.finishAdoption();
  }

  private openPage(): Descriptor {
    const page = this.runs.open(this.descriptors, 1);
    if (page === NONE) return NONE;
    const run = runOf(this.arena, page);
    for (let offset = 0; offset < HEADER_CHUNKS * CHUNK_BYTES; offset += 4)
      this.arena.setRunWord(run, offset, 0);
    return page;
  }

  /** Adds a page to the list and counts that its header calls for, or removes it. Returns its objects. */
  private fileByRoom(page: Descriptor, change: 1 | -1): number {
    const run = runOf(this.arena, page);
    let objects = 0;
    let room = USABLE_CHUNKS;
    for (let buddy = 0; buddy < this.buddiesPerPage; buddy++) {
      const chunks = this.chunksOf(run, buddy);
      room -= chunks;
      if (chunks > 0) objects++;
    }
    if (objects === this.buddiesPerPage) room = NO_ROOM;
    this.pagesByRoom[room] += change;
    this.objectsByRoom[room] += change * objects;
    if (room === NO_ROOM) return objects;
    if (change > 0) this.unbuddied.addFirst(room, page);
    else this.unbuddied.remove(room, page);
    if (this.pagesByRoom[room] > 0) this.listsInUse.add(room);
    else this.listsInUse.delete(room);
    return objects;
  }
}
