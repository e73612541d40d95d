import type { Compressed, Filter } from '../../codec/filters.js';
import { Region } from '../../linux/memory.js';

export const MAX_GROUP_PAGES = 16;

/** A group's number, from 1. */
export type GroupId = number;

export const NO_GROUP: GroupId = 0;

const RECORD_BYTES = 32;
const MAX_GROUPS = 2 ** 24;
// Words 0 and 1 are the place: the handle of the first piece, or a backing position.
const [FIRST_LIVE, MEMBERS, LIVE, SIZE, CODING, CHECKSUM] = [2, 3, 4, 5, 6, 7];
// The coding's bytes are the priority and flags, the filter, and the capacity.
const [PRIORITY_BITS, BACKED, UNREADABLE] = [3, 4, 8];
const [FILTER_SHIFT, CAPACITY_SHIFT] = [8, 16];

/** How a group was made. */
export interface Coding extends Compressed {
  readonly priority: number;
  /** The members that it would have had, had there been enough pages. */
  readonly capacity: number;
}

/**
 * A record for each group: where it is, how it was made, and the first page that still uses it. That page's slot
 * names the next, so members can be any pages of the device, and a record needs no room for them.
 */
export class GroupTable {
  count = 0;
  /** One past the highest number in use. */
  end: GroupId = 1;
  residentBytes = 0;
  /** No lower number is free. Taking the lowest lets the table's later pages fall empty. */
  private lowestFree: GroupId = 1;
  private region: Region | undefined;
  private words: Uint32Array = new Uint32Array(0);
  private places: Float64Array = new Float64Array(0);
  /** The records in use in each host page. */
  private pageUse: Uint16Array = new Uint16Array(0);
  private readonly recordsPerPage: number;

  constructor(private readonly hostPageBytes: number) {
    this.recordsPerPage = hostPageBytes / RECORD_BYTES;
  }

  get full(): boolean {
    return this.count === MAX_GROUPS - 1;
  }

  add(pages: readonly number[], { priority, filter, capacity, sizeBytes }: Coding, handle: number): GroupId {
    if (this.region === undefined) {
      this.region = new Region(MAX_GROUPS * RECORD_BYTES);
      this.words = new Uint32Array(this.region.buffer);
      this.places = new Float64Array(this.region.buffer);
      this.pageUse = new Uint16Array(MAX_GROUPS / this.recordsPerPage);
    }
    let id = this.lowestFree;
    while (this.words[id * 8 + LIVE] !== 0) {
      const full = this.pageUse[this.pageOf(id)] === this.recordsPerPage;
      id = full ? (this.pageOf(id) + 1) * this.recordsPerPage : id + 1;
    }
    this.lowestFree = id + 1;
    this.end = Math.max(this.end, id + 1);
    if (this.pageUse[this.pageOf(id)]++ === 0) this.residentBytes += this.hostPageBytes;
    const coding = priority | (filter << FILTER_SHIFT) | (capacity << CAPACITY_SHIFT);
    this.words.set([pages[0], pages.length, pages.length, sizeBytes, coding, 0], id * 8 + FIRST_LIVE);
    this.places[id * 4] = handle;
    this.count++;
    return id;
  }

  /** For a group that has no live member left. */
  remove(id: GroupId): void {
    this.lowestFree = Math.min(this.lowestFree, id);
    if (--this.pageUse[this.pageOf(id)] === 0) {
      this.region?.release(this.pageOf(id) * this.hostPageBytes, this.hostPageBytes);
      this.residentBytes -= this.hostPageBytes;
    }
    if (--this.count === 0) this.clear();
  }

  clear(): void {
    this.region?.releaseAll();
    this.pageUse.fill(0, 0, this.pageOf(this.end) + 1);
    this.count = this.residentBytes = 0;
    this.end = this.lowestFree = 1;
  }

  place(id: GroupId): number {
    return this.places[id * 4];
  }

  sizeBytes(id: GroupId): number {
    return this.words[id * 8 + SIZE];
  }

  priority(id: GroupId): number {
    return this.words[id * 8 + CODING] & PRIORITY_BITS;
  }

  filter(id: GroupId): Filter {
    return (this.words[id * 8 + CODING] >> FILTER_SHIFT) & 0xff;
  }

  capacity(id: GroupId): number {
    return (this.words[id * 8 + CODING] >> CAPACITY_SHIFT) & 0xff;
  }

  isBacked(id: GroupId): boolean {
    return (this.words[id * 8 + CODING] & BACKED) !== 0;
  }

  isUnreadable(id: GroupId): boolean {
    return (this.words[id * 8 + CODING] & UNREADABLE) !== 0;
  }

  checksum(id: GroupId): number {
    return this.words[id * 8 + CHECKSUM] | 0;
  }

  memberCount(id: GroupId): number {
    return this.words[id * 8 + MEMBERS];
  }

  /** Zero for a record that is not in use. */
  liveCount(id: GroupId): number {
    return this.words[id * 8 + LIVE];
  }

  deadCount(id: GroupId): number {
    return this.memberCount(id) - this.liveCount(id);
  }

  firstLivePage(id: GroupId): number {
    return this.words[id * 8 + FIRST_LIVE];
  }

  countDeath(id: GroupId, firstLivePage: number): void {
    this.words[id * 8 + LIVE]--;
    this.words[id * 8 + FIRST_LIVE] = firstLivePage;
  }

  markUnreadable(id: GroupId): void {
    this.words[id * 8 + CODING] |= UNREADABLE;
  }

  markBacked(id: GroupId, position: number, checksum: number): void {
    this.places[id * 4] = position;
    this.words[id * 8 + CODING] |= BACKED;
    this.words[id * 8 + CHECKSUM] = checksum;
  }

  private pageOf(id: GroupId): number {
    return Math.floor(id / this.recordsPerPage);
  }
}
