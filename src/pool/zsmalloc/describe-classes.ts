import { PAGE_BYTES } from '../../linux/memory.js';
import { type ClassRow, formatClassTable } from '../class-table.js';
import { SIZE_CLASSES } from './size-classes.js';
import type { Zspages } from './zspages.js';

/** The kernel's headings for groups 1 to 11. An empty zspage is freed at once, so group 0 has none. */
const BANDS = ['10%', '20%', '30%', '40%', '50%', '60%', '70%', '80%', '90%', '99%', '100%'];
const USAGE = ['obj_allocated', 'obj_used', 'pages_used'];

export function describeClasses(zspages: Zspages, hugePages: number): string {
  const huge = Object.fromEntries(['100%', ...USAGE].map((column) => [column, hugePages]));
  const rows = [...new Set(SIZE_CLASSES)].map((sizeClass): ClassRow => {
    const { index, slotBytes, pagesPerZspage } = sizeClass;
    return {
      class: index,
      size: slotBytes,
      ...Object.fromEntries(BANDS.map((name, band) => [name, zspages.groups.count(index, band + 1)])),
      obj_allocated: zspages.heldSlots[index],
      obj_used: zspages.heldSlots[index] - zspages.freeSlots[index],
      pages_used: zspages.heldPages[index],
      pages_per_zspage: pagesPerZspage,
      freeable: zspages.freeablePagesOf(sizeClass),
      ...(slotBytes === PAGE_BYTES && huge),
    };
  });
  return formatClassTable(
    ['class', 'size', ...BANDS, ...USAGE, 'pages_per_zspage', 'freeable'],
    [...BANDS, ...USAGE, 'freeable'],
    rows,
  );
}
