import { PAGE_BYTES } from '../../linux/memory.js';

export const MAX_SLOTS_PER_BLOCK = 64;
const SLOT_ALIGNMENT_BYTES = 8;

export interface BlockType {
  readonly index: number;
  readonly slotBytes: number;
  readonly pagesPerBlock: number;
  readonly slotsPerBlock: number;
}

/** Pages and slots of each type of block. The slot sizes that follow lie about a tenth apart from 700 bytes up. */
// prettier-ignore
const SHAPES = [
  [1, 64], [1, 42], [1, 32], [1, 25], [1, 21], [1, 18], [1, 15], [1, 13],
  [1, 11], [1, 10], [2, 17], [2, 15], [2, 13], [1, 6], [2, 11], [1, 5],
  [2, 9], [1, 4], [4, 15], [2, 7], [4, 13], [1, 3], [4, 11], [2, 5],
  [4, 9], [1, 2], [4, 7], [8, 13], [2, 3], [8, 11], [4, 5], [8, 9],
];

export const BLOCK_TYPES: readonly BlockType[] = SHAPES.map(([pagesPerBlock, slotsPerBlock], index) => {
  const shareBytes = (pagesPerBlock * PAGE_BYTES) / slotsPerBlock;
  return { index, slotBytes: shareBytes - (shareBytes % SLOT_ALIGNMENT_BYTES), pagesPerBlock, slotsPerBlock };
});

export const LARGEST_SLOT_BYTES = BLOCK_TYPES[BLOCK_TYPES.length - 1].slotBytes;

const typeByAlignedSize = Uint8Array.from(
  { length: LARGEST_SLOT_BYTES / SLOT_ALIGNMENT_BYTES + 1 },
  (_, units) => BLOCK_TYPES.findIndex((type) => type.slotBytes >= units * SLOT_ALIGNMENT_BYTES),
);

export function typeForSize(sizeBytes: number): BlockType {
  return BLOCK_TYPES[typeByAlignedSize[Math.ceil(sizeBytes / SLOT_ALIGNMENT_BYTES)]];
}
