import { copyMemory, PAGE_BYTES } from '../../../linux/memory.js';
import type { Descriptor } from '../../descriptors.js';
import { NONE } from '../../page-arena.js';
import type { Locations } from './locations.js';
import { CLASS_COUNT, SIZE_CLASSES, type SizeClass } from './size-classes.js';
import { SLOT_HEADER_BYTES, type Zspages } from './zspages.js';

/** Moves objects from each class's emptiest zspages to its fullest. Anything may happen between two slices. */
export class Compactor {
  private readonly zspages: Zspages;
  private readonly locations: Locations;
  private classIndex = 0;

  constructor(zspages: Zspages, locations: Locations) {
    this.zspages = zspages;
    this.locations = locations;
  }

  /** Overshoots `maxObjects` by less than one zspage. */
  runSlice(maxObjects: number): void {
    const { zspages } = this;
    let movesLeft = Math.ceil(maxObjects);
    while (movesLeft > 0 && zspages.freeablePages > 0) {
      const sizeClass = SIZE_CLASSES[this.classIndex];
      if (zspages.freeablePagesOf(sizeClass) === 0) {
        this.classIndex = (sizeClass.index + 1) % CLASS_COUNT;
        continue;
      }
      const source = zspages.groups.emptiest(sizeClass.index);
      movesLeft -= this.move(sizeClass, source, zspages.groups.fullestWithRoom(sizeClass.index), movesLeft);
      if (zspages.freeablePagesOf(sizeClass) === 0) movesLeft -= this.settleRemainder(sizeClass);
    }
  }

  /**
   * What is left over in a class takes half a zspage on average, and over a hundred classes that is a large
   * share of a small pool. So it moves to a chain just long enough for it. Returns the objects moved.
   */
  private settleRemainder(sizeClass: SizeClass): number {
    const { zspages } = this;
    const { index, slotBytes, pagesPerZspage } = sizeClass;
    // A short chain packs worse, so a class has one at most.
    if (zspages.freeSlots[index] === 0 || zspages.heldPages[index] % pagesPerZspage !== 0) return 0;
    const source = zspages.groups.emptiest(index);
    const pages = Math.ceil((zspages.usedSlotsOf(source) * slotBytes) / PAGE_BYTES);
    const target = pages < pagesPerZspage ? zspages.open(sizeClass, pages) : NONE;
    return target === NONE ? 0 : this.move(sizeClass, source, target, Infinity);
  }

  /** Until the source is empty or the target full. Returns the objects moved. */
  private move({ slotBytes }: SizeClass, source: Descriptor, target: Descriptor, maxObjects: number): number {
    const { zspages } = this;
    const room = zspages.slotsOf(target) - zspages.usedSlotsOf(target);
    const moves = Math.min(zspages.usedSlotsOf(source), room, maxObjects);
    for (let slot = 0, moved = 0; moved < moves; slot++) {
      const object = zspages.headerOf(source, slot);
      if (object < 0) continue;
      const newSlot = zspages.takeSlot(target, object);
      const contents = zspages.contentsOf(source, slot);
      copyMemory(zspages.contentsOf(target, newSlot), contents, slotBytes - SLOT_HEADER_BYTES);
      this.locations.move(object, target, newSlot);
      zspages.releaseSlot(source, slot);
      moved++;
    }
    return moves;
  }
}
