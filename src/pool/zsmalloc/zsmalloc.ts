import { type Address, PAGE_BYTES } from '../../linux/memory.js';
import { BasePool, type ObjectId } from '../base-pool.js';
import type { Descriptor } from '../descriptors.js';
import { NONE, type PageArena } from '../page-arena.js';
import { Compactor } from './compactor.js';
import { describeClasses } from './describe-classes.js';
import { Locations } from './locations.js';
import { classForSlot } from './size-classes.js';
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
    return this.zspages.freeablePages >= Math.max(WORTHWHILE_PAGES, this.arena.heldPages * WORTHWHILE_SHARE);
  }

  describeClasses(): string {
    return describeClasses(this.zspages, this.hugePages);
  }

  protected allocateObject(sizeBytes: number): ObjectId {
    const { zspages, locations } = this;
    const sizeClass = classForSlot(sizeBytes + SLOT_HEADER_BYTES);
    const object = locations.allocate();
    if (object === NONE) return NONE;
    const zspage =
      zspages.groups.fullestWithRoom(sizeClass.index) || zspages.open(sizeClass, sizeClass.pagesPerZspage);
    if (zspage === NONE) {
      locations.free(object);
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
    this.locations.free(object);
  }

  protected objectCostBytes(sizeBytes: number): number {
    return classForSlot(sizeBytes + SLOT_HEADER_BYTES).slotBytes;
  }

  protected objectsIn(zspage: Descriptor): ObjectId[] {
    const length = this.zspages.slotsOf(zspage);
    return Array.from({ length }, (_, slot) => this.zspages.headerOf(zspage, slot)).filter((id) => id > 0);
  }

  protected override moveObjects(maxObjects: number): boolean {
    const { heldPages } = this.arena;
    this.compactor.runSlice(maxObjects);
    this.compactedPages += heldPages - this.arena.heldPages;
    return this.zspages.freeablePages > 0;
  }
}
