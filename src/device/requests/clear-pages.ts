import { PAGE_BYTES, Region } from '../../linux/memory.js';
import type { RangeOperation } from '../block-device.js';
import type { PageStore } from '../store/page-store.js';

/** The source of the writes that zero part of a page. */
export const zeroPage = new Region(PAGE_BYTES);

/** Discards or zeroes whole pages. Neither needs pool memory. */
export function clearPages(
  store: PageStore,
  operation: RangeOperation,
  firstPage: number,
  endPage: number,
  nowMs: number,
): void {
  const { slots } = store;
  if (operation === 'zeroAllocated') {
    for (let index = firstPage; index < endPage; index++) {
      store.putSame(index, 0, 0);
      slots.touch(index, nowMs);
    }
    return;
  }
  let index = firstPage;
  while ((index = slots.nextStored(index, endPage)) < endPage) store.drop(index++);
  store.counters.discardedPages += endPage - firstPage;
}

/** Whether clearing part of a page means writing zeros to it. As in the kernel, a discard leaves it alone. */
export function mustZeroPart(store: PageStore, operation: RangeOperation, index: number): boolean {
  return operation === 'zeroAllocated' || (operation === 'zero' && store.slots.meta(index) !== 0);
}
