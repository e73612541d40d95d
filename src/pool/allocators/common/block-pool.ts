import { type Address, PAGE_BYTES } from '../../../linux/memory.js';
import { type Descriptor, DESCRIPTOR_WORDS, runOf } from '../../descriptors.js';
import { NONE, type PageArena } from '../../page-arena.js';
import { formatClassTable } from '../../pool.js';
import { RecordTable } from '../../records.js';
import { BasePool, type ObjectId } from './base-pool.js';

const MAX_SLOTS_PER_BLOCK = 64;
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

const LARGEST_SLOT_BYTES = BLOCK_TYPES[BLOCK_TYPES.length - 1].slotBytes;

const typeByAlignedSize = Uint8Array.from(
  { length: LARGEST_SLOT_BYTES / SLOT_ALIGNMENT_BYTES + 1 },
  (_, units) => BLOCK_TYPES.findIndex((type) => type.slotBytes >= units * SLOT_ALIGNMENT_BYTES),
);

function typeForSize(sizeBytes: number): BlockType {
  return BLOCK_TYPES[typeByAlignedSize[Math.ceil(sizeBytes / SLOT_ALIGNMENT_BYTES)]];
}

// A block's descriptor. STATE packs the type (8 bits) and the used slots. A set bit is a used slot.
const STATE = DESCRIPTOR_WORDS;
const BITMAP = STATE + 1;
export const BLOCK_WORDS = BITMAP + MAX_SLOTS_PER_BLOCK / 32;
const ONE_USED_SLOT = 1 << 8;

/**
 * What zblock and ztree share: blocks of equal slots with a bitmap, and no header on an object.
 * A subclass keeps the directory of blocks. An object's id is its block's key there, and its slot.
 */
export abstract class BlockPool extends BasePool {
  protected readonly descriptors: RecordTable;
  private readonly blockCounts = new Int32Array(BLOCK_TYPES.length);
  private readonly fullBlockCounts = new Int32Array(BLOCK_TYPES.length);
  private readonly objectCounts = new Float64Array(BLOCK_TYPES.length);

  /** Each descriptor has `directoryWords` for the subclass, from BLOCK_WORDS on. */
  constructor(arena: PageArena, directoryWords: number) {
    super(arena, LARGEST_SLOT_BYTES + 1);
    this.descriptors = new RecordTable(arena, BLOCK_WORDS + directoryWords);
  }

  protected abstract blockWithRoom(type: number): Descriptor;
  /** A block is not full when it is added, nor when it is removed. */
  protected abstract addBlock(type: number, block: Descriptor): void;
  protected abstract removeBlock(type: number, block: Descriptor): void;
  protected abstract setFull(type: number, block: Descriptor, isFull: boolean): void;
  /** A positive integer that finds the block again. */
  protected abstract keyOf(type: number, block: Descriptor): number;
  protected abstract blockOf(key: number): Descriptor;
  /** During adoption: what `blockOf` would have said of a key, which may be anything. Not checked yet. */
  protected abstract findBlock(key: number): number;
  /** During adoption: `addBlock`, under the key that the block had. */
  protected abstract restoreBlock(type: number, block: Descriptor): void;

  describeClasses(): string {
    const rows = BLOCK_TYPES.map(({ index, slotBytes, pagesPerBlock, slotsPerBlock }) => ({
      class: index,
      size: slotBytes,
      partial: this.blockCounts[index] - this.fullBlockCounts[index],
      full: this.fullBlockCounts[index],
      obj_allocated: this.blockCounts[index] * slotsPerBlock,
      obj_used: this.objectCounts[index],
      pages_used: this.blockCounts[index] * pagesPerBlock,
      pages_per_block: pagesPerBlock,
    }));
    const summed = ['partial', 'full', 'obj_allocated', 'obj_used', 'pages_used'];
    const huge = { obj_allocated: this.hugePages, obj_used: this.hugePages, pages_used: this.hugePages };
    return formatClassTable(['class', 'size', ...summed, 'pages_per_block'], summed, [
      ...rows,
      { class: 'huge', ...huge },
    ]);
  }

  protected allocateObject(sizeBytes: number): ObjectId {
    const { arena } = this;
    const type = typeForSize(sizeBytes);
    const block = this.blockWithRoom(type.index) || this.openBlock(type);
    if (block === NONE) return NONE;
    const word = arena.word(block + BITMAP) === -1 ? 1 : 0;
    const bits = arena.word(block + BITMAP + word);
    const slot = word * 32 + 31 - Math.clz32(~bits & (bits + 1));
    this.takeSlot(type, block, slot);
    this.runs.markUsed(block);
    return this.keyOf(type.index, block) * MAX_SLOTS_PER_BLOCK + slot;
  }

  protected locateObject(object: ObjectId): Address {
    const block = this.blockOf(Math.floor(object / MAX_SLOTS_PER_BLOCK));
    const slot = object & (MAX_SLOTS_PER_BLOCK - 1);
    return this.arena.addressOf(runOf(this.arena, block)) + slot * this.typeOf(block).slotBytes;
  }

  protected freeObject(object: ObjectId): void {
    const { arena } = this;
    const block = this.blockOf(Math.floor(object / MAX_SLOTS_PER_BLOCK));
    const slot = object & (MAX_SLOTS_PER_BLOCK - 1);
    const { index, slotsPerBlock } = this.typeOf(block);
    if (this.usedSlotsOf(block) === slotsPerBlock) {
      this.fullBlockCounts[index]--;
      this.setFull(index, block, false);
    }
    const word = block + BITMAP + (slot >> 5);
    arena.setWord(word, arena.word(word) & ~(1 << (slot & 31)));
    arena.setWord(block + STATE, arena.word(block + STATE) - ONE_USED_SLOT);
    this.objectCounts[index]--;
    if (this.usedSlotsOf(block) > 0) return;
    this.blockCounts[index]--;
    this.removeBlock(index, block);
    this.runs.close(this.descriptors, block);
  }

  protected objectCostBytes(sizeBytes: number): number {
    return typeForSize(sizeBytes).slotBytes;
  }

  protected objectsIn(block: Descriptor): ObjectId[] {
    const { index, slotsPerBlock } = this.typeOf(block);
    return Array.from({ length: slotsPerBlock }, (_, slot) => slot)
      .filter((slot) => this.isUsed(block, slot))
      .map((slot) => this.keyOf(index, block) * MAX_SLOTS_PER_BLOCK + slot);
  }

  protected keepObject(object: ObjectId, sizeBytes: number): boolean {
    const type = typeForSize(sizeBytes);
    const block = this.findBlock(Math.floor(object / MAX_SLOTS_PER_BLOCK));
    const slot = object & (MAX_SLOTS_PER_BLOCK - 1);
    if (this.runs.adoptablePages(this.descriptors, block) !== type.pagesPerBlock) return false;
    if (this.typeOf(block) !== type || slot >= type.slotsPerBlock) return false;
    if (!this.descriptors.isKept(block)) {
      this.runs.keep(this.descriptors, block);
      this.startEmpty(type.index, block);
      this.restoreBlock(type.index, block);
    }
    if (this.isUsed(block, slot)) return false;
    this.takeSlot(type, block, slot);
    return true;
  }

  protected finishAdoption(): void {
    this.descriptors.finishAdoption();
  }

  protected typeOf(block: Descriptor): BlockType {
    return BLOCK_TYPES[this.arena.word(block + STATE) & (ONE_USED_SLOT - 1)];
  }

  private openBlock({ index, pagesPerBlock }: BlockType): Descriptor {
    const block = this.runs.open(this.descriptors, pagesPerBlock);
    if (block === NONE) return NONE;
    this.startEmpty(index, block);
    this.addBlock(index, block);
    return block;
  }

  private startEmpty(type: number, block: Descriptor): void {
    this.arena.setWord(block + STATE, type);
    for (let field = BITMAP; field < BLOCK_WORDS; field++) this.arena.setWord(block + field, 0);
    this.blockCounts[type]++;
  }

  private takeSlot({ index, slotsPerBlock }: BlockType, block: Descriptor, slot: number): void {
    const { arena } = this;
    const word = block + BITMAP + (slot >> 5);
    arena.setWord(word, arena.word(word) | (1 << (slot & 31)));
    arena.setWord(block + STATE, arena.word(block + STATE) + ONE_USED_SLOT);
    this.objectCounts[index]++;
    if (this.usedSlotsOf(block) < slotsPerBlock) return;
    this.fullBlockCounts[index]++;
    this.setFull(index, block, true);
  }

  private isUsed(block: Descriptor, slot: number): boolean {
    return (this.arena.word(block + BITMAP + (slot >> 5)) & (1 << (slot & 31))) !== 0;
  }

  private usedSlotsOf(block: Descriptor): number {
    return this.arena.word(block + STATE) >> 8;
  }
}
