import type { Descriptor } from '../../descriptors.js';
import { NONE, type PageArena } from '../../page-arena.js';
import { RecordLists } from '../../records.js';
import { CLASS_COUNT } from './size-classes.js';

/** Empty, ten bands of 10%, and full. */
const GROUP_COUNT = 12;
const WITH_ROOM = (1 << (GROUP_COUNT - 1)) - 1;

export function groupOf(usedSlots: number, slots: number): number {
  return usedSlots === 0 ? 0 : 1 + (((10 * usedSlots) / slots) | 0);
}

/** Each class's zspages, listed by how full they are. */
export class FullnessGroups {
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
