import { PAGE_BYTES } from '../../linux/memory.js';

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
