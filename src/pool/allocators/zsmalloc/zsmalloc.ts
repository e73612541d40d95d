import { type Address, PAGE_BYTES } from '../../../linux/memory.js';
import type { Descriptor } from '../../descriptors.js';
import { NONE, PAGE_WORDS, type PageArena } from '../../page-arena.js';
import { type ClassRow, formatClassTable } from '../../pool.js';
import { BasePool, type ObjectId } from '../common/base-pool.js';
import { Compactor } from './compactor.js';
import { Locations } from './locations.js';
import { classForSlot, SIZE_CLASSES } from './size-classes.js';
import { SLOT_HEADER_BYTES, Zspages } from './zspages.js';

/** The kernel's threshold, so that the same pages count as huge. */
const HUGE_SIZE_BYTES = 3625;

// Compaction is worth running unasked when it would free both this much and this share of the pool.
const WORTHWHILE_PAGES = 256;
const WORTHWHILE_SHARE = 1 / 16;

/** Size classes 16 bytes apart, in zspages of 1 to 8 pages, with compaction behind stable handles. */
export class Zsmalloc extends BasePool {
  private readonly zspages: Zspages;
  private readonly locations: Locations;
  private readonly compactor: Compactor;

  constructor(arena: PageArena) {
    super(arena, HUGE_SIZE_BYTES);
    this.zspages = new Zspages(arena, this.runs);
    this.locations = new Locations(arena);
    this.compactor = new Compactor(this.zspages, this.locations);
  }

  override get freeableBytes(): number {
    return this.zspages.freeablePages * PAGE_BYTES;
  }

  override get wantsCompaction(): boolean {
    const { freeablePages, hasPendingHeaders } = this.zspages;
    return (
      hasPendingHeaders ||
      freeablePages >= Math.max(WORTHWHILE_PAGES, this.arena.heldPages * WORTHWHILE_SHARE)
    );
  }

  describeClasses(): string {
    return describeClasses(this.zspages, this.hugePages);
  }

  protected allocateObject(sizeBytes: number): ObjectId {
    const { zspages, locations } = this;
    const sizeClass = classForSlot(sizeBytes + SLOT_HEADER_BYTES);
    const object = locations.records.allocate();
    if (object === NONE) return NONE;
    const zspage =
      zspages.groups.fullestWithRoom(sizeClass.index) || zspages.open(sizeClass, sizeClass.pagesPerZspage);
    if (zspage === NONE) {
      locations.records.free(object);
      return NONE;
    }
    locations.set(object, zspage, zspages.takeSlot(zspage, object));
    this.runs.markUsed(zspage);
    return object;
  }

  protected locateObject(object: ObjectId): Address {
    return this.zspages.contentsOf(this.locations.zspageOf(object), this.locations.slotOf(object));
  }

  protected freeObject(object: ObjectId): void {
    this.zspages.releaseSlot(this.locations.zspageOf(object), this.locations.slotOf(object));
    this.locations.records.free(object);
  }

  protected objectCostBytes(sizeBytes: number): number {
    return classForSlot(sizeBytes + SLOT_HEADER_BYTES).slotBytes;
  }

  protected objectsIn(zspage: Descriptor): ObjectId[] {
    const length = this.zspages.slotsOf(zspage);
    return Array.from({ length }, (_, slot) => this.zspages.headerOf(zspage, slot)).filter((id) => id > 0);
  }

  protected keepObject(object: ObjectId, sizeBytes: number): boolean {
    const { zspages, locations } = this;
    if (!locations.records.couldHold(object) || locations.records.isKept(object)) return false;
    const wasMoving = locations.zspageOf(object) < 0;
    const zspage = Math.abs(locations.zspageOf(object));
    const slots = zspages.adoptableSlots(zspage, classForSlot(sizeBytes + SLOT_HEADER_BYTES));
    // A page belongs to one table.
    if (slots === 0 || (zspage & -PAGE_WORDS) === (object & -PAGE_WORDS)) return false;
    const slot = wasMoving ? zspages.findByHeader(zspage, object) : locations.slotOf(object);
    if (slot < 0 || slot >= slots || !zspages.keepSlot(zspage, slot, object)) return false;
    if (wasMoving) locations.move(object, zspage, slot);
    locations.records.keep(object);
    return true;
  }

  protected finishAdoption(): void {
    this.zspages.finishAdoption();
    this.locations.records.finishAdoption();
  }

  protected override moveObjects(maxObjects: number): boolean {
    const { heldPages } = this.arena;
    this.compactor.runSlice(maxObjects);
    this.compactedPages += heldPages - this.arena.heldPages;
    this.zspages.writePendingHeaders(maxObjects);
    return this.zspages.freeablePages > 0 || this.zspages.hasPendingHeaders;
  }
}

/** The kernel's headings for groups 1 to 11. An empty zspage is freed at once, so group 0 has none. */
const BANDS = ['10%', '20%', '30%', '40%', '50%', '60%', '70%', '80%', '90%', '99%', '100%'];
const USAGE = ['obj_allocated', 'obj_used', 'pages_used'];

export function describeClasses(zspages: Zspages, hugePages: number): string {
  const huge = Object.fromEntries(['100%', ...USAGE].map((column) => [column, hugePages]));
  const rows = [...new Set(SIZE_CLASSES)].map((sizeClass): ClassRow => {
    const { index, slotBytes, pagesPerZspage } = sizeClass;
    return {
      class: index,
      size: slotBytes,
      ...Object.fromEntries(BANDS.map((name, band) => [name, zspages.groups.count(index, band + 1)])),
      obj_allocated: zspages.heldSlots[index],
      obj_used: zspages.heldSlots[index] - zspages.freeSlots[index],
      pages_used: zspages.heldPages[index],
      pages_per_zspage: pagesPerZspage,
      freeable: zspages.freeablePagesOf(sizeClass),
      ...(slotBytes === PAGE_BYTES && huge),
    };
  });
  return formatClassTable(
    ['class', 'size', ...BANDS, ...USAGE, 'pages_per_zspage', 'freeable'],
    [...BANDS, ...USAGE, 'freeable'],
    rows,
  );
}
