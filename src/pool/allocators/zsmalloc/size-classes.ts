import { PAGE_BYTES } from '../../../linux/memory.js';
import { MAX_RUN_PAGES } from '../../page-arena.js';

const MIN_CLASS_BYTES = 32;
const CLASS_STEP_BYTES = 16;

/** The number of classes, were none merged. The last holds whole pages. */
export const CLASS_COUNT = (PAGE_BYTES - MIN_CLASS_BYTES) / CLASS_STEP_BYTES + 1;

export interface SizeClass {
  readonly index: number;
  readonly slotBytes: number;
  readonly pagesPerZspage: number;
  readonly slotsPerZspage: number;
}

export const slotsIn = (pages: number, slotBytes: number): number => ((pages * PAGE_BYTES) / slotBytes) | 0;

/** The chain that wastes the smallest share; of equals, the shortest. */
function bestChainPages(slotBytes: number): number {
  const wasteBytes = (pages: number): number => (pages * PAGE_BYTES) % slotBytes;
  let best = 1;
  for (let pages = 2; pages <= MAX_RUN_PAGES; pages++) {
    if (wasteBytes(pages) / pages < wasteBytes(best) / best) best = pages;
  }
  return best;
}

function makeClasses(): SizeClass[] {
  const classes = new Array<SizeClass>(CLASS_COUNT);
  for (let index = CLASS_COUNT - 1; index >= 0; index--) {
    const slotBytes = MIN_CLASS_BYTES + index * CLASS_STEP_BYTES;
    const pagesPerZspage = bestChainPages(slotBytes);
    const slotsPerZspage = slotsIn(pagesPerZspage, slotBytes);
    const larger = classes.at(index + 1);
    const merges = larger?.pagesPerZspage === pagesPerZspage && larger.slotsPerZspage === slotsPerZspage;
    classes[index] = merges ? larger : { index, slotBytes, pagesPerZspage, slotsPerZspage };
  }
  return classes;
}

/** By class index. A class with the same zspage shape as the next larger one is that class. */
export const SIZE_CLASSES: readonly SizeClass[] = makeClasses();

export function classForSlot(slotBytes: number): SizeClass {
  return SIZE_CLASSES[Math.max(0, Math.ceil((slotBytes - MIN_CLASS_BYTES) / CLASS_STEP_BYTES))];
}
