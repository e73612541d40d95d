import { PAGE_BYTES } from '../../linux/memory.js';
import type { Extent } from '../block-device.js';
import type { SlotTable } from '../slot-table.js';
import { Kind, kindOf } from '../slot.js';
import { pageAt, pageFrom } from './page-range.js';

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
