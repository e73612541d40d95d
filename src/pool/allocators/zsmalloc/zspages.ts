import type { Address } from '../../../linux/memory.js';
import { type Descriptor, DESCRIPTOR_WORDS, type Descriptors, runOf } from '../../descriptors.js';
import { NONE, type PageArena, pagesOfRun, type Run } from '../../page-arena.js';
import { LINK_WORDS, RecordLists, RecordTable } from '../../records.js';
import type { ObjectId } from '../common/base-pool.js';
import { CLASS_COUNT, SIZE_CLASSES, type SizeClass, slotsIn } from './size-classes.js';

/** Empty, ten bands of 10%, and full. */
const GROUP_COUNT = 12;
const WITH_ROOM = (1 << (GROUP_COUNT - 1)) - 1;

export function groupOf(usedSlots: number, slots: number): number {
  return usedSlots === 0 ? 0 : 1 + (((10 * usedSlots) / slots) | 0);
}

/** Each class's zspages, listed by how full they are. */
class FullnessGroups {
  private readonly lists: RecordLists;
  private readonly counts = new Int32Array(CLASS_COUNT * GROUP_COUNT);
  /** For each class, a bit for each group that has a zspage. */
  private readonly occupied = new Int32Array(CLASS_COUNT);

  constructor(arena: PageArena, linkField: number) {
    this.lists = new RecordLists(arena, linkField, CLASS_COUNT * GROUP_COUNT);
  }

  count(classIndex: number, group: number): number {
    return this.counts[classIndex * GROUP_COUNT + group];
  }

  add(classIndex: number, group: number, zspage: Descriptor): void {
    const list = classIndex * GROUP_COUNT + group;
    this.lists.addFirst(list, zspage);
    this.counts[list]++;
    this.occupied[classIndex] |= 1 << group;
  }

  remove(classIndex: number, group: number, zspage: Descriptor): void {
    const list = classIndex * GROUP_COUNT + group;
    this.lists.remove(list, zspage);
    if (--this.counts[list] === 0) this.occupied[classIndex] &= ~(1 << group);
  }

  fullestWithRoom(classIndex: number): Descriptor {
    const groups = this.occupied[classIndex] & WITH_ROOM;
    return groups === 0 ? NONE : this.lists.first(classIndex * GROUP_COUNT + 31 - Math.clz32(groups));
  }

  /** From the far end of its list, so that it differs from `fullestWithRoom` whenever two have room. */
  emptiest(classIndex: number): Descriptor {
    const groups = this.occupied[classIndex];
    return this.lists.last(classIndex * GROUP_COUNT + 31 - Math.clz32(groups & -groups));
  }
}

/** A used slot starts with its object's id. A free one starts with the complement of the next free slot. */
export const SLOT_HEADER_BYTES = 4;

// A zspage's descriptor. STATE packs the class (8 bits), the used slots (9) and the first free slot (9).
const GROUP_LINKS = DESCRIPTOR_WORDS;
const STATE = GROUP_LINKS + LINK_WORDS;
const ZSPAGE_WORDS = STATE + 1;

const classInState = (state: number): SizeClass => SIZE_CLASSES[state & 0xff];
const usedInState = (state: number): number => (state >> 8) & 0x1ff;
const firstFreeInState = (state: number): number => state >> 17;
const stateFor = ({ index }: SizeClass, usedSlots: number, firstFree: number): number =>
  index | (usedSlots << 8) | (firstFree << 17);

/** The zspages of every class, their slots, and the counts that follow from them. */
export class Zspages {
  readonly groups: FullnessGroups;
  // By class index.
  readonly heldPages = new Int32Array(CLASS_COUNT);
  readonly heldSlots = new Int32Array(CLASS_COUNT);
  readonly freeSlots = new Int32Array(CLASS_COUNT);
  /** The sum of `freeablePagesOf` over the classes. */
  freeablePages = 0;

  private readonly arena: PageArena;
  private readonly runs: Descriptors;
  private readonly descriptors: RecordTable;

  constructor(arena: PageArena, runs: Descriptors) {
    this.arena = arena;
    this.runs = runs;
    this.descriptors = new RecordTable(arena, ZSPAGE_WORDS);
    this.groups = new FullnessGroups(arena, GROUP_LINKS);
  }

  freeablePagesOf({ index, slotsPerZspage, pagesPerZspage }: SizeClass): number {
    return ((this.freeSlots[index] / slotsPerZspage) | 0) * pagesPerZspage;
  }

  slotsOf(zspage: Descriptor): number {
    return slotsIn(this.pagesOf(zspage), this.classOf(zspage).slotBytes);
  }

  usedSlotsOf(zspage: Descriptor): number {
    return usedInState(this.arena.word(zspage + STATE));
  }

  /** The object in a slot; negative for a free slot. */
  headerOf(zspage: Descriptor, slot: number): ObjectId {
    return this.arena.runWord(runOf(this.arena, zspage), slot * this.classOf(zspage).slotBytes);
  }

  contentsOf(zspage: Descriptor, slot: number): Address {
    const offsetBytes = slot * this.classOf(zspage).slotBytes + SLOT_HEADER_BYTES;
    return this.arena.addressOf(runOf(this.arena, zspage)) + offsetBytes;
  }

  /** An empty zspage, which must be given an object next; or NONE. */
  open(sizeClass: SizeClass, pages: number): Descriptor {
    const zspage = this.runs.open(this.descriptors, pages);
    if (zspage === NONE) return NONE;
    const { index, slotBytes } = sizeClass;
    const run = runOf(this.arena, zspage);
    const slots = slotsIn(pages, slotBytes);
    for (let slot = 0; slot < slots; slot++) this.arena.setRunWord(run, slot * slotBytes, ~(slot + 1));
    this.arena.setWord(zspage + STATE, index);
    this.groups.add(index, 0, zspage);
    this.countZspage(zspage, +1);
    return zspage;
  }

  /** Returns the slot. */
  takeSlot(zspage: Descriptor, object: ObjectId): number {
    const { arena } = this;
    const state = arena.word(zspage + STATE);
    const run = runOf(arena, zspage);
    const offsetBytes = firstFreeInState(state) * classInState(state).slotBytes;
    this.changeState(zspage, run, state, +1, ~arena.runWord(run, offsetBytes));
    arena.setRunWord(run, offsetBytes, object);
    return firstFreeInState(state);
  }

  /** A zspage is freed with its last object. */
  releaseSlot(zspage: Descriptor, slot: number): void {
    const { arena } = this;
    const state = arena.word(zspage + STATE);
    const run = runOf(arena, zspage);
    arena.setRunWord(run, slot * classInState(state).slotBytes, ~firstFreeInState(state));
    this.changeState(zspage, run, state, -1, slot);
    if (usedInState(state) > 1) return;
    this.groups.remove(classInState(state).index, 0, zspage);
    this.countZspage(zspage, -1);
    this.runs.close(this.descriptors, zspage);
  }

  /**
   * During adoption: counts an object in a zspage, which may be any number, if a slot's header names it.
   * Returns that slot, or -1.
   */
  keepSlot(zspage: number, sizeClass: SizeClass, object: ObjectId, likelySlot: number): number {
    const { index, slotBytes, pagesPerZspage } = sizeClass;
    const { arena, descriptors } = this;
    const pages = this.runs.adoptablePages(descriptors, zspage);
    if (pages === 0 || pages > pagesPerZspage || (arena.word(zspage + STATE) & 0xff) !== index) return -1;
    const run = runOf(arena, zspage);
    const slots = slotsIn(pages, slotBytes);
    let slot = likelySlot;
    if (slot >= slots || arena.runWord(run, slot * slotBytes) !== object) {
      for (slot = slots - 1; slot >= 0 && arena.runWord(run, slot * slotBytes) !== object;) slot--;
      if (slot < 0) return -1;
    }
    const isFirst = !descriptors.isKept(zspage);
    if (isFirst) this.runs.keep(descriptors, zspage);
    arena.setWord(zspage + STATE, stateFor(sizeClass, isFirst ? 1 : this.usedSlotsOf(zspage) + 1, 0));
    return slot;
  }

  /** `isKept` is asked about the header of each slot that may be free. */
  finishAdoption(isKept: (header: number, zspage: Descriptor, slot: number) => boolean): void {
    const { arena } = this;
    this.descriptors.forEachKept((zspage) => {
      const sizeClass = this.classOf(zspage);
      const run = runOf(arena, zspage);
      const slots = this.slotsOf(zspage);
      const usedSlots = this.usedSlotsOf(zspage);
      let firstFree = slots;
      for (let slot = slots - 1, freeSlots = slots - usedSlots; freeSlots > 0; slot--) {
        if (isKept(arena.runWord(run, slot * sizeClass.slotBytes), zspage, slot)) continue;
        arena.setRunWord(run, slot * sizeClass.slotBytes, ~firstFree);
        firstFree = slot;
        freeSlots--;
      }
      arena.setWord(zspage + STATE, stateFor(sizeClass, usedSlots, firstFree));
      this.groups.add(sizeClass.index, groupOf(usedSlots, slots), zspage);
      this.countZspage(zspage, +1);
      this.countFreeSlots(sizeClass, -usedSlots);
    });
    this.descriptors.finishAdoption();
  }

  private classOf(zspage: Descriptor): SizeClass {
    return classInState(this.arena.word(zspage + STATE));
  }

  private pagesOf(zspage: Descriptor): number {
    return pagesOfRun(runOf(this.arena, zspage));
  }

  private changeState(
    zspage: Descriptor,
    run: Run,
    state: number,
    usedChange: 1 | -1,
    firstFree: number,
  ): void {
    const sizeClass = classInState(state);
    const slots = slotsIn(pagesOfRun(run), sizeClass.slotBytes);
    const usedSlots = usedInState(state) + usedChange;
    this.arena.setWord(zspage + STATE, stateFor(sizeClass, usedSlots, firstFree));
    this.countFreeSlots(sizeClass, -usedChange);
    const oldGroup = groupOf(usedInState(state), slots);
    const newGroup = groupOf(usedSlots, slots);
    if (oldGroup === newGroup) return;
    this.groups.remove(sizeClass.index, oldGroup, zspage);
    this.groups.add(sizeClass.index, newGroup, zspage);
  }

  private countZspage(zspage: Descriptor, change: 1 | -1): void {
    const sizeClass = this.classOf(zspage);
    this.heldPages[sizeClass.index] += change * this.pagesOf(zspage);
    this.heldSlots[sizeClass.index] += change * this.slotsOf(zspage);
    this.countFreeSlots(sizeClass, change * this.slotsOf(zspage));
  }

  private countFreeSlots(sizeClass: SizeClass, change: number): void {
    const freeableBefore = this.freeablePagesOf(sizeClass);
    this.freeSlots[sizeClass.index] += change;
    this.freeablePages += this.freeablePagesOf(sizeClass) - freeableBefore;
  }
}
