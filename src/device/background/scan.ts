import { PAGE_BYTES } from '../../linux/memory.js';
import type { PageType } from '../device.js';
import type { SlotTable } from '../slot-table.js';
import { IDLE, INCOMPRESSIBLE, Kind, kindOf, sizeOf } from '../slot.js';
import type { Pacer } from './pacer.js';

const VISITS_PER_STEP = 1024;

/** Visits the stored pages from `firstPage` up to `endPage`, in slices. */
export async function scanPages(
  slots: SlotTable,
  pacer: Pacer,
  visit: (index: number, meta: number) => void,
  firstPage = 0,
  endPage = slots.pageCount,
): Promise<void> {
  const step = (index: number): number => {
    for (let visits = 0; visits < VISITS_PER_STEP; visits++, index++) {
      index = slots.nextStored(index, endPage);
      if (index === endPage) break;
      visit(index, slots.meta(index));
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
