import { PAGE_BYTES } from '../../linux/memory.js';
import type { Extent } from '../block-device.js';
import type { SlotTable } from '../store/slot-table.js';
import { Kind, kindOf } from '../store/slot.js';

/** The page that holds a byte. */
export const pageAt = (offset: number): number => Math.floor(offset / PAGE_BYTES);

/** The first page that starts at or after a byte. */
export const pageFrom = (offset: number): number => Math.ceil(offset / PAGE_BYTES);

/** How many pages lie wholly inside a range. */
export const wholePagesIn = (offset: number, length: number): number =>
  Math.max(0, pageAt(offset + length) - pageFrom(offset));

/** The length of the next piece of a range: part of one page, or up to `maxPages` whole ones. */
export function nextPieceBytes(offset: number, end: number, maxPages: number): number {
  const toPageEnd = (pageAt(offset) + 1) * PAGE_BYTES - offset;
  if (toPageEnd < PAGE_BYTES || end - offset < PAGE_BYTES) return Math.min(toPageEnd, end - offset);
  return Math.min(maxPages, pageAt(end - offset)) * PAGE_BYTES;
}

const MAX_PAGES_EXAMINED = 16384;

function stateOf(slots: SlotTable, index: number): Extent['state'] {
  const kind = kindOf(slots.meta(index));
  if (kind === Kind.empty) return 'hole';
  return kind === Kind.same && slots.low(index) === 0 && slots.high(index) === 0 ? 'zero' : 'data';
}

export function findExtent(slots: SlotTable, offset: number, maxLength: number): Extent {
  const firstPage = pageAt(offset);
  const endPage = pageFrom(offset + maxLength);
  const state = stateOf(slots, firstPage);
  let index = firstPage + 1;
  if (state === 'hole') {
    index = slots.nextStored(index, endPage);
  } else {
    const stopPage = Math.min(endPage, firstPage + MAX_PAGES_EXAMINED);
    while (index < stopPage && stateOf(slots, index) === state) index++;
  }
  return { length: Math.min(maxLength, index * PAGE_BYTES - offset), state };
}
