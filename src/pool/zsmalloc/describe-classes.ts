import { PAGE_BYTES } from '../../linux/memory.js';
import { type ClassRow, formatClassTable } from '../class-table.js';
import { type FullnessGroups, GROUP_COUNT } from './fullness-groups.js';
import { SIZE_CLASSES } from './size-classes.js';

/** The kernel's headings for groups 1 to 11. An empty zspage is freed at once, so group 0 has none. */
const BANDS = ['10%', '20%', '30%', '40%', '50%', '60%', '70%', '80%', '90%', '99%', '100%'];
const COUNTS = [...BANDS, 'obj_allocated', 'obj_used', 'pages_used'];

export function describeClasses(groups: FullnessGroups, freeSlots: Int32Array, hugePages: number): string {
  const rows = [...new Set(SIZE_CLASSES)].map((sizeClass): ClassRow => {
    const { index, slotBytes, pagesPerZspage, slotsPerZspage } = sizeClass;
    const counts = BANDS.map((_, band) => groups.count(index, band + 1));
    if (slotBytes === PAGE_BYTES) counts[GROUP_COUNT - 2] = hugePages;
    const zspages = counts.reduce((sum, count) => sum + count);
    return {
      class: index,
      size: slotBytes,
      ...Object.fromEntries(BANDS.map((name, band) => [name, counts[band]])),
      obj_allocated: zspages * slotsPerZspage,
      obj_used: zspages * slotsPerZspage - freeSlots[index],
      pages_used: zspages * pagesPerZspage,
      pages_per_zspage: pagesPerZspage,
      freeable: Math.floor(freeSlots[index] / slotsPerZspage) * pagesPerZspage,
    };
  });
  return formatClassTable(
    ['class', 'size', ...COUNTS, 'pages_per_zspage', 'freeable'],
    [...COUNTS, 'freeable'],
    rows,
  );
}
