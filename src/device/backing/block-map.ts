import { Region } from '../../linux/memory.js';

const RESERVED = 0xffff;
const CHUNK_BLOCKS = 512;

/** Which blocks of a backing store are in use. A block counts its users, since packed objects share blocks. */
export class BlockMap {
  usedBlocks = 0;
  private readonly usableBlocks: number;
  private readonly region: Region;
  private readonly users: Uint16Array;
  /** Blocks in use in each chunk, so that a search passes quickly over a nearly full store. */
  private readonly chunkUse: Uint16Array;
  /** Searching goes on from the last block taken: writes stay sequential, and move past a bad spot. */
  private cursor = 0;
  /** A run of this length was not found, and no block has been freed since. */
  private hopelessBlocks = Infinity;

  constructor(
    private readonly blockCount: number,
    reservedBlocks: readonly number[],
  ) {
    this.region = new Region(Math.max(1, blockCount) * 2);
    this.users = new Uint16Array(this.region.buffer);
    this.chunkUse = new Uint16Array(Math.ceil(blockCount / CHUNK_BLOCKS));
    const reserved = new Set(reservedBlocks.filter((block) => block < blockCount));
    for (const block of reserved) {
      this.users[block] = RESERVED;
      this.chunkUse[Math.floor(block / CHUNK_BLOCKS)]++;
    }
    this.usableBlocks = blockCount - reserved.size;
  }

  get freeBlocks(): number {
    return this.usableBlocks - this.usedBlocks;
  }

  /** Takes a run of free blocks, with one user each. Returns its first block, or -1. */
  take(blocks: number): number {
    if (blocks > this.freeBlocks || blocks >= this.hopelessBlocks) return -1;
    let first = this.findRun(this.cursor, blocks);
    if (first < 0) first = this.findRun(0, blocks);
    if (first < 0) this.hopelessBlocks = blocks;
    else this.takeAt(first, blocks);
    return first;
  }

  /** Takes exactly these blocks, if they are all free. */
  takeAt(first: number, blocks: number): boolean {
    const end = first + blocks;
    if (end > this.blockCount) return false;
    for (let block = first; block < end; block++) if (this.users[block] !== 0) return false;
    this.retain(first, end);
    this.cursor = end;
    return true;
  }

  retain(first: number, end: number): void {
    for (let block = first; block < end; block++) {
      if (this.users[block]++ > 0) continue;
      this.usedBlocks++;
      this.chunkUse[Math.floor(block / CHUNK_BLOCKS)]++;
    }
  }

  release(first: number, end: number): void {
    for (let block = first; block < end; block++) {
      if (--this.users[block] > 0) continue;
      this.usedBlocks--;
      this.chunkUse[Math.floor(block / CHUNK_BLOCKS)]--;
      this.hopelessBlocks = Infinity;
    }
  }

  destroy(): void {
    this.region.releaseAll();
  }

  private findRun(from: number, blocks: number): number {
    let runStart = from;
    for (let block = from; block < this.blockCount; block++) {
      if (block % CHUNK_BLOCKS === 0 && this.chunkUse[block / CHUNK_BLOCKS] === CHUNK_BLOCKS) {
        block += CHUNK_BLOCKS - 1;
        runStart = block + 1;
      } else if (this.users[block] !== 0) {
        runStart = block + 1;
      } else if (block + 1 - runStart === blocks) {
        return runStart;
      }
    }
    return -1;
  }
}
