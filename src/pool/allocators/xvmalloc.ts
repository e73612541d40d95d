import type { Address } from '../../linux/memory.js';
import type { Descriptor } from '../descriptors.js';
import { NONE } from '../page-arena.js';
import type { ObjectId } from './common/base-pool.js';
import { aligned, contentsOf, MIN_GAP_BYTES, TAG_BYTES } from './common/gap-lists.js';
import { GapPool } from './common/gap-pool.js';

/** No smaller than a listed gap, so that every freed block can be found again. */
const blockBytesFor = (sizeBytes: number): number => Math.max(MIN_GAP_BYTES, aligned(sizeBytes));

/** Each object is one block, in the gap that fits it best. Its id is the block. */
export class Xvmalloc extends GapPool {
  protected allocateObject(sizeBytes: number): ObjectId {
    const blockBytes = blockBytesFor(sizeBytes);
    const gap = this.heap.gaps.bestFit(blockBytes) || this.grow();
    if (gap === NONE) return NONE;
    this.takeBlock(gap, blockBytes);
    this.objectCount++;
    return gap;
  }

  protected locateObject(object: ObjectId): Address {
    return contentsOf(this.arena, object);
  }

  protected freeObject(object: ObjectId): void {
    this.freeBlock(object);
    this.objectCount--;
  }

  protected keepObject(object: ObjectId, sizeBytes: number): boolean {
    const isKept = this.keepBlock(object, blockBytesFor(sizeBytes), blockBytesFor(sizeBytes));
    if (isKept) this.objectCount++;
    return isKept;
  }

  protected objectCostBytes(sizeBytes: number): number {
    return TAG_BYTES + blockBytesFor(sizeBytes);
  }

  protected objectsIn(page: Descriptor): ObjectId[] {
    return this.heap.usedBlocksIn(page);
  }
}
