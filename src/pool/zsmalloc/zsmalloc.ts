import { type Address, PAGE_BYTES, copyMemory } from '../../linux/memory.js';
import { BasePool, DESCRIPTOR_WORDS, type Descriptor, type ObjectId } from '../base-pool.js';
import { NONE, type PageArena } from '../page-arena.js';
import { LINK_WORDS } from '../record-lists.js';
import { RecordTable } from '../record-table.js';
import { describeClasses } from './describe-classes.js';
import { FullnessGroups, groupOf } from './fullness-groups.js';
import { CLASS_COUNT, SIZE_CLASSES, type SizeClass, classForSlot } from './size-classes.js';

/** The kernel's threshold, so that the same pages count as huge. */
const HUGE_SIZE_BYTES = 3625;

/** A used slot starts with its object's id. A free one starts with the complement of the next free slot. */
const SLOT_HEADER_BYTES = 4;

// A zspage's descriptor. STATE packs the class (8 bits), the used slots (11) and the first free slot (11).
const GROUP_LINKS = DESCRIPTOR_WORDS;
const STATE = GROUP_LINKS + LINK_WORDS;
const ZSPAGE_WORDS = STATE + 1;

// An object's id names a record of where it lies, which is all that changes when it moves.
const ZSPAGE = 0;
const SLOT = 1;
const LOCATION_WORDS = 2;

const MIN_WORTHWHILE_COMPACTION_PAGES = 256;

const classOf = (state: number): SizeClass => SIZE_CLASSES[state & 0xff];
const usedSlotsOf = (state: number): number => (state >> 8) & 0x7ff;
const firstFreeOf = (state: number): number => state >> 19;

/** Size classes 16 bytes apart, in zspages of 1 to 8 pages, with compaction behind stable handles. */
export class Zsmalloc extends BasePool {
  private readonly zspages: RecordTable;
  private readonly locations: RecordTable;
  private readonly groups: FullnessGroups;
  private readonly freeSlots = new Int32Array(CLASS_COUNT);
  private freeablePages = 0;
  private compactingClass = 0;

  constructor(arena: PageArena) {
    super(arena, HUGE_SIZE_BYTES);
    this.zspages = new RecordTable(arena, ZSPAGE_WORDS);
    this.locations = new RecordTable(arena, LOCATION_WORDS);
    this.groups = new FullnessGroups(arena, GROUP_LINKS);
  }

  override get freeableBytes(): number {
    return this.freeablePages * PAGE_BYTES;
  }

  override get wantsCompaction(): boolean {
    return this.freeablePages >= Math.max(MIN_WORTHWHILE_COMPACTION_PAGES, this.arena.heldPages / 16);
  }

  describeClasses(): string {
    return describeClasses(this.groups, this.freeSlots, this.hugePages);
  }

  protected allocateObject(sizeBytes: number): ObjectId {
    const sizeClass = classForSlot(sizeBytes + SLOT_HEADER_BYTES);
    const object = this.locations.allocate();
    if (object === NONE) return NONE;
    const zspage = this.groups.fullestWithRoom(sizeClass.index) || this.openZspage(sizeClass);
    if (zspage === NONE) {
      this.locations.free(object);
      return NONE;
    }
    this.takeSlot(zspage, object);
    this.markUsed(zspage);
    return object;
  }

  protected locateObject(object: ObjectId): Address {
    const { arena } = this;
    const zspage = arena.word(object + ZSPAGE);
    const offsetBytes = arena.word(object + SLOT) * classOf(arena.word(zspage + STATE)).slotBytes;
    return arena.addressOf(this.runOf(zspage)) + offsetBytes + SLOT_HEADER_BYTES;
  }

  protected freeObject(object: ObjectId): void {
    this.releaseSlot(this.arena.word(object + ZSPAGE), this.arena.word(object + SLOT));
    this.locations.free(object);
  }

  protected objectCostBytes(sizeBytes: number): number {
    return classForSlot(sizeBytes + SLOT_HEADER_BYTES).slotBytes;
  }

  protected objectsIn(zspage: Descriptor): ObjectId[] {
    const { slotBytes, slotsPerZspage } = classOf(this.arena.word(zspage + STATE));
    const headerOf = (slot: number): number => this.arena.runWord(this.runOf(zspage), slot * slotBytes);
    return Array.from({ length: slotsPerZspage }, (_, slot) => headerOf(slot)).filter((header) => header > 0);
  }

  protected override moveObjects(maxObjects: number): boolean {
    let movesLeft = maxObjects;
    while (movesLeft > 0 && this.freeablePages > 0) {
      const sizeClass = SIZE_CLASSES[this.compactingClass];
      if (this.freeSlots[sizeClass.index] >= sizeClass.slotsPerZspage) {
        movesLeft -= this.drainEmptiest(sizeClass, movesLeft);
      } else {
        this.compactingClass = (sizeClass.index + 1) % CLASS_COUNT;
      }
    }
    return this.freeablePages > 0;
  }

  /** Moves objects from a class's emptiest zspage to its fullest, until either is done. Returns how many. */
  private drainEmptiest({ index, slotBytes, slotsPerZspage }: SizeClass, maxObjects: number): number {
    const { arena } = this;
    const source = this.groups.emptiest(index);
    const target = this.groups.fullestWithRoom(index);
    const sourceObjects = usedSlotsOf(arena.word(source + STATE));
    const room = slotsPerZspage - usedSlotsOf(arena.word(target + STATE));
    const moves = Math.min(sourceObjects, room, Math.ceil(maxObjects));
    const heldPages = arena.heldPages;
    for (let slot = 0, moved = 0; moved < moves; slot++) {
      const object = arena.runWord(this.runOf(source), slot * slotBytes);
      if (object < 0) continue;
      const from = this.locateObject(object);
      this.takeSlot(target, object);
      copyMemory(this.locateObject(object), from, slotBytes - SLOT_HEADER_BYTES);
      this.releaseSlot(source, slot);
      moved++;
    }
    this.compactedPages += heldPages - arena.heldPages;
    return moves;
  }

  private openZspage({ index, slotBytes, pagesPerZspage, slotsPerZspage }: SizeClass): Descriptor {
    const zspage = this.openRun(this.zspages, pagesPerZspage);
    if (zspage === NONE) return NONE;
    const run = this.runOf(zspage);
    for (let slot = 0; slot < slotsPerZspage; slot++)
      this.arena.setRunWord(run, slot * slotBytes, ~(slot + 1));
    this.arena.setWord(zspage + STATE, index);
    this.groups.add(index, 0, zspage);
    this.freeSlots[index] += slotsPerZspage;
    this.freeablePages += pagesPerZspage;
    return zspage;
  }

  private takeSlot(zspage: Descriptor, object: ObjectId): void {
    const { arena } = this;
    const state = arena.word(zspage + STATE);
    const { index, slotBytes, pagesPerZspage, slotsPerZspage } = classOf(state);
    const run = this.runOf(zspage);
    const slot = firstFreeOf(state);
    this.changeState(zspage, state, usedSlotsOf(state) + 1, ~arena.runWord(run, slot * slotBytes));
    arena.setRunWord(run, slot * slotBytes, object);
    arena.setWord(object + ZSPAGE, zspage);
    arena.setWord(object + SLOT, slot);
    if (this.freeSlots[index]-- % slotsPerZspage === 0) this.freeablePages -= pagesPerZspage;
  }

  private releaseSlot(zspage: Descriptor, slot: number): void {
    const state = this.arena.word(zspage + STATE);
    const { index, slotBytes, pagesPerZspage, slotsPerZspage } = classOf(state);
    this.arena.setRunWord(this.runOf(zspage), slot * slotBytes, ~firstFreeOf(state));
    this.changeState(zspage, state, usedSlotsOf(state) - 1, slot);
    if (++this.freeSlots[index] % slotsPerZspage === 0) this.freeablePages += pagesPerZspage;
    if (usedSlotsOf(state) > 1) return;
    this.groups.remove(index, 0, zspage);
    this.closeRun(this.zspages, zspage);
    this.freeSlots[index] -= slotsPerZspage;
    this.freeablePages -= pagesPerZspage;
  }

  private changeState(zspage: Descriptor, oldState: number, usedSlots: number, firstFree: number): void {
    const { index, slotsPerZspage } = classOf(oldState);
    this.arena.setWord(zspage + STATE, index | (usedSlots << 8) | (firstFree << 19));
    const oldGroup = groupOf(usedSlotsOf(oldState), slotsPerZspage);
    const newGroup = groupOf(usedSlots, slotsPerZspage);
    if (oldGroup === newGroup) return;
    this.groups.remove(index, oldGroup, zspage);
    this.groups.add(index, newGroup, zspage);
  }
}
