import { PAGE_BYTES } from '../../linux/memory.js';
import type { PageType } from '../device.js';
import type { PageStore } from '../page-store.js';
import { WINDOW_SLOTS } from '../slot-table.js';
import { IDLE, INCOMPRESSIBLE, Kind, kindOf, sizeOf } from '../slot.js';
import type { Pacer } from './pacer.js';

const WINDOWS_PER_STEP = 64;

/** Whether any page in the marked window around `index` takes pool memory. If not, later scans pass it over. */
export function confirmWindow(store: PageStore, index: number): boolean {
  const first = index - (index % WINDOW_SLOTS);
  for (let page = first; page < first + WINDOW_SLOTS; page++) {
    if (store.isResident(page, store.slots.meta(page))) return true;
  }
  store.slots.unmark(index);
  return false;
}

/** Visits the pages that take pool memory, from `firstPage` up to `endPage`, in slices. */
export async function scanResident(
  store: PageStore,
  pacer: Pacer,
  visit: (index: number, meta: number) => void,
  firstPage = 0,
  endPage = store.slots.pageCount,
): Promise<void> {
  const { slots } = store;
  const step = (index: number): number => {
    for (let windows = 0; windows < WINDOWS_PER_STEP; windows++) {
      index = slots.nextMarked(index, endPage);
      if (index === endPage) break;
      const windowEnd = Math.min(endPage, index - (index % WINDOW_SLOTS) + WINDOW_SLOTS);
      if (!confirmWindow(store, index)) index = windowEnd;
      for (; index < windowEnd; index++) {
        const meta = slots.meta(index);
        if (store.isResident(index, meta)) visit(index, meta);
      }
    }
    return index;
  };
  for (let index = firstPage; index < endPage; await pacer.pace()) index = step(index);
}

export const isHuge = (meta: number): boolean => kindOf(meta) === Kind.pooled && sizeOf(meta) === PAGE_BYTES;

/** Every page is of the type `undefined`. */
export function isOfType(meta: number, type: PageType | undefined): boolean {
  switch (type) {
    case 'idle':
      return (meta & IDLE) !== 0;
    case 'huge':
      return isHuge(meta);
    case 'huge_idle':
      return isHuge(meta) && (meta & IDLE) !== 0;
    case 'incompressible':
      return (meta & INCOMPRESSIBLE) !== 0;
    default:
      return true;
  }
}
