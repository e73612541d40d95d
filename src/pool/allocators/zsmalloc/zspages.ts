import type { Address } from '../../../linux/memory.js';
import { type Descriptor, DESCRIPTOR_WORDS, type Descriptors, runOf } from '../../descriptors.js';
import { NONE, type PageArena, pagesOfRun, type Run } from '../../page-arena.js';
import { LINK_WORDS, RecordTable } from '../../records.js';
import type { ObjectId } from '../common/base-pool.js';
import { FullnessGroups, groupOf } from './fullness-groups.js';
import { PendingHeaders } from './pending-headers.js';
import { CLASS_COUNT, SIZE_CLASSES, type SizeClass, slotsIn } from './size-classes.js';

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
  private pending: PendingHeaders | undefined = undefined;

  constructor(arena: PageArena, runs: Descriptors) {
    this.arena = arena;
    this.runs = runs;
    this.descriptors = new RecordTable(arena, ZSPAGE_WORDS);
    this.groups = new FullnessGroups(arena, GROUP_LINKS);
  }

  get hasPendingHeaders(): boolean {
    return this.pending !== undefined;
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
    this.ensureHeaders(zspage);
    return this.storedHeaderOf(zspage, slot);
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
    if (this.pending) this.ensureHeaders(zspage);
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
    if (this.pending) this.ensureHeaders(zspage);
    const state = arena.word(zspage + STATE);
    const run = runOf(arena, zspage);
    arena.setRunWord(run, slot * classInState(state).slotBytes, ~firstFreeInState(state));
    this.changeState(zspage, run, state, -1, slot);
    if (usedInState(state) > 1) return;
    this.groups.remove(classInState(state).index, 0, zspage);
    this.countZspage(zspage, -1);
    this.runs.close(this.descriptors, zspage);
  }

  /** During adoption: the slots of what may be any number. Zero unless it is a zspage of this class. */
  adoptableSlots(zspage: number, { index, slotBytes, pagesPerZspage }: SizeClass): number {
    const pages = this.runs.adoptablePages(this.descriptors, zspage);
    const fits = pages > 0 && pages <= pagesPerZspage && (this.arena.word(zspage + STATE) & 0xff) === index;
    return fits ? slotsIn(pages, slotBytes) : 0;
  }

  /** During adoption: the slot whose header, as it was left, names an object; or -1. */
  findByHeader(zspage: Descriptor, object: ObjectId): number {
    let slot = this.slotsOf(zspage) - 1;
    while (slot >= 0 && this.storedHeaderOf(zspage, slot) !== object) slot--;
    return slot;
  }

  /** Returns false if another object has the slot. */
  keepSlot(zspage: Descriptor, slot: number, object: ObjectId): boolean {
    const pending = (this.pending ??= new PendingHeaders(this.arena.adoptedWords));
    if (!pending.has(zspage)) {
      this.runs.keep(this.descriptors, zspage);
      pending.add(zspage, this.slotsOf(zspage));
    }
    return pending.place(zspage, slot, object);
  }

  finishAdoption(): void {
    const { pending } = this;
    for (const zspage of pending?.zspages ?? []) {
      const sizeClass = this.classOf(zspage);
      const slots = this.slotsOf(zspage);
      let usedSlots = 0;
      for (let slot = 0; slot < slots; slot++) if (pending?.objectIn(zspage, slot) !== NONE) usedSlots++;
      this.arena.setWord(zspage + STATE, stateFor(sizeClass, usedSlots, 0));
      this.groups.add(sizeClass.index, groupOf(usedSlots, slots), zspage);
      this.countZspage(zspage, +1);
      this.countFreeSlots(sizeClass, -usedSlots);
    }
    this.descriptors.finishAdoption();
  }

  /** Writes the headers of about so many slots that still lack them. */
  writePendingHeaders(maxSlots: number): void {
    for (let slotsLeft = maxSlots; this.pending && slotsLeft > 0; slotsLeft--) {
      const zspage = this.pending.zspages.pop();
      if (zspage === undefined) this.pending = undefined;
      else slotsLeft -= this.ensureHeaders(zspage);
    }
  }

  /** Returns how many it had to write. */
  private ensureHeaders(zspage: Descriptor): number {
    const { arena, pending } = this;
    if (pending === undefined || !pending.has(zspage)) return 0;
    const sizeClass = this.classOf(zspage);
    const slots = this.slotsOf(zspage);
    let firstFree = slots;
    for (let slot = slots - 1; slot >= 0; slot--) {
      const object = pending.objectIn(zspage, slot);
      arena.setRunWord(runOf(arena, zspage), slot * sizeClass.slotBytes, object || ~firstFree);
      if (object === NONE) firstFree = slot;
    }
    arena.setWord(zspage + STATE, stateFor(sizeClass, this.usedSlotsOf(zspage), firstFree));
    pending.delete(zspage);
    return slots;
  }

  private storedHeaderOf(zspage: Descriptor, slot: number): number {
    return this.arena.runWord(runOf(this.arena, zspage), slot * this.classOf(zspage).slotBytes);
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
