import { type Address, copyMemory, PAGE_BYTES } from '../../../linux/memory.js';
import { type Descriptor, DESCRIPTOR_WORDS, Descriptors, runOf } from '../../descriptors.js';
import { NONE, type PageArena, pagesOfRun } from '../../page-arena.js';
import { type Handle, NO_HANDLE, type Pool, type PoolAdoption, type WriteBack } from '../../pool.js';
import { RecordTable } from '../../records.js';

/** An allocator's own name for an object that shares a run: a positive integer below 2^52, or NONE. */
export type ObjectId = number;

/**
 * What all allocators do alike: accounting, the order of writeback, and objects too large to share a page,
 * which get one with no header. An odd handle holds such a page's descriptor, and an even one an ObjectId.
 */
export abstract class BasePool implements Pool {
  readonly hugeSizeBytes: number;
  compactedPages = 0;

  protected readonly arena: PageArena;
  protected readonly runs: Descriptors;
  protected hugePages = 0;
  private readonly hugeDescriptors: RecordTable;
  /** During `shrink`, what is still to be offered. Writing one object back may free others. */
  private toOffer: Set<Handle> | undefined = undefined;

  constructor(arena: PageArena, hugeSizeBytes: number) {
    this.arena = arena;
    this.hugeSizeBytes = hugeSizeBytes;
    this.hugeDescriptors = new RecordTable(arena, DESCRIPTOR_WORDS);
    this.runs = new Descriptors(arena);
  }

  /** `sizeBytes` is below `hugeSizeBytes`. Returns NONE, with nothing changed, when memory runs out. */
  protected abstract allocateObject(sizeBytes: number): ObjectId;
  protected abstract locateObject(object: ObjectId): Address;
  protected abstract freeObject(object: ObjectId): void;
  protected abstract objectCostBytes(sizeBytes: number): number;
  /** The objects that lie in a run, wholly or in part. */
  protected abstract objectsIn(descriptor: Descriptor): ObjectId[];
  /** `PoolAdoption.keep`, for a positive id and a size below `hugeSizeBytes`. */
  protected abstract keepObject(object: ObjectId, sizeBytes: number): boolean;
  /** Frees what lies between the kept objects, and rebuilds the lists. The arena has finished its part. */
  protected abstract finishAdoption(): void;
  /** `compact`, for designs that can move objects. */
  protected moveObjects?(maxObjects: number): boolean;
  /** `write` and `read`, for objects that cannot be located because they are in pieces. */
  protected copyPieces?(object: ObjectId, outside: Address, sizeBytes: number, inwards: boolean): void;
  abstract describeClasses(): string;

  get totalBytes(): number {
    return this.arena.heldBytes;
  }

  get freeableBytes(): number {
    return 0;
  }

  get wantsCompaction(): boolean {
    return false;
  }

  allocate(sizeBytes: number): Handle {
    if (!(sizeBytes >= 1 && sizeBytes <= PAGE_BYTES)) {
      throw new RangeError(`a pool object holds 1 to ${PAGE_BYTES} bytes, not ${sizeBytes}`);
    }
    if (sizeBytes < this.hugeSizeBytes) return this.allocateObject(sizeBytes) * 2;
    const descriptor = this.runs.open(this.hugeDescriptors, 1);
    if (descriptor === NONE) return NO_HANDLE;
    this.runs.markHuge(descriptor);
    this.hugePages++;
    return descriptor * 2 + 1;
  }

  write(handle: Handle, source: Address, sizeBytes: number): void {
    const target = this.locate(handle);
    if (target !== 0) copyMemory(target, source, sizeBytes);
    else this.copyPieces?.(handle / 2, source, sizeBytes, true);
  }

  read(handle: Handle, target: Address, sizeBytes: number): void {
    const source = this.locate(handle);
    if (source !== 0) copyMemory(target, source, sizeBytes);
    else this.copyPieces?.(handle / 2, target, sizeBytes, false);
  }

  locate(handle: Handle): Address {
    return handle & 1 ? this.arena.addressOf(runOf(this.arena, handle >>> 1)) : this.locateObject(handle / 2);
  }

  free(handle: Handle): void {
    this.toOffer?.delete(handle);
    if (handle & 1) {
      this.runs.close(this.hugeDescriptors, handle >>> 1);
      this.hugePages--;
    } else {
      this.freeObject(handle / 2);
    }
  }

  costBytes(sizeBytes: number): number {
    return sizeBytes < this.hugeSizeBytes ? this.objectCostBytes(sizeBytes) : PAGE_BYTES;
  }

  compact(maxObjects: number): boolean {
    return this.moveObjects?.(maxObjects) ?? false;
  }

  shrink(pages: number, writeBack: WriteBack): number {
    const heldPages = this.arena.heldPages;
    let offeredPages = 0;
    for (let runsLeft = this.runs.count; runsLeft > 0 && offeredPages < pages; runsLeft--) {
      const victim = this.runs.leastRecentlyUsed();
      if (victim === NONE) break;
      offeredPages += pagesOfRun(runOf(this.arena, victim));
      this.runs.markUsed(victim);
      this.offer(victim, writeBack);
    }
    return Math.max(0, heldPages - this.arena.heldPages);
  }

  destroy(): void {
    this.arena.reset();
  }

  destroySlice(): boolean {
    return this.arena.resetSlice();
  }

  /** For a pool that has just been made. */
  adopt(): PoolAdoption {
    this.arena.beginAdoption();
    return {
      pool: this,
      keep: (handle, sizeBytes) => this.keep(handle, sizeBytes),
      finish: () => {
        this.arena.finishAdoption((descriptor, run) => this.runs.setRun(descriptor, run));
        this.hugeDescriptors.finishAdoption();
        this.finishAdoption();
      },
    };
  }

  private keep(handle: Handle, sizeBytes: number): boolean {
    if (!(Number.isSafeInteger(handle) && handle > 0 && sizeBytes >= 1 && sizeBytes <= PAGE_BYTES))
      return false;
    if (sizeBytes < this.hugeSizeBytes) return (handle & 1) === 0 && this.keepObject(handle / 2, sizeBytes);
    const { runs, hugeDescriptors } = this;
    const descriptor = (handle - 1) / 2;
    if (runs.adoptablePages(hugeDescriptors, descriptor, true) !== 1 || hugeDescriptors.isKept(descriptor))
      return false;
    runs.keep(hugeDescriptors, descriptor);
    this.hugePages++;
    return true;
  }

  private offer(victim: Descriptor, writeBack: WriteBack): void {
    const isHuge = this.runs.isHuge(victim);
    this.toOffer = new Set(isHuge ? [victim * 2 + 1] : this.objectsIn(victim).map((object) => object * 2));
    try {
      for (const handle of this.toOffer) writeBack(handle);
    } finally {
      this.toOffer = undefined;
    }
  }
}
