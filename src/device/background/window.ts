import type { PageStore } from '../page-store.js';
import { INCOMPRESSIBLE, Kind, kindOf, priorityOf } from '../slot.js';
import type { Recompression, Recompressor } from './recompressor.js';
import { isHuge } from './scan.js';

/** The pages from `firstPage` up to `endPage` that could join a group and that `wants` accepts. */
export function groupablePages(
  store: PageStore,
  firstPage: number,
  endPage: number,
  wants: (index: number, meta: number) => boolean,
): number[] {
  const pages: number[] = [];
  for (let index = firstPage; index < Math.min(endPage, store.slots.pageCount); index++) {
    const meta = store.slots.meta(index);
    const hopeless = isHuge(meta) && (meta & INCOMPRESSIBLE) !== 0;
    if (store.isResident(index, meta) && !hopeless && wants(index, meta)) pages.push(index);
  }
  return pages;
}

/** Whether a page is stored by itself, and a secondary up to `lastPriority` has yet to try it. */
export function awaitsSecondary(meta: number, lastPriority: number): boolean {
  return kindOf(meta) === Kind.pooled && (meta & INCOMPRESSIBLE) === 0 && priorityOf(meta) < lastPriority;
}

/** Groups neighbouring pages, or recompresses them singly where a group gains nothing. Returns how many shrank. */
export async function shrinkWindow(
  store: PageStore,
  recompressor: Recompressor,
  pages: readonly number[],
  how: Recompression,
): Promise<number> {
  const alone = pages.length === 1 && kindOf(store.slots.meta(pages[0])) === Kind.pooled;
  const result = alone ? 'noGain' : await recompressor.group(pages, how);
  if (result !== 'noGain') return result === 'shrunk' ? pages.length : 0;
  const lastPriority = Math.max(...how.priorities);
  return recompressor.recompressEach(
    pages.filter((index) => awaitsSecondary(store.slots.meta(index), lastPriority)),
    how,
  );
}
