import { type Address, PAGE_BYTES, copyMemory } from '../linux/memory.js';
import { NONE, type PageArena, type Run, type WordIndex, pagesOfRun } from './page-arena.js';
import { type Evict, type Handle, NO_HANDLE, type Pool } from './pool.js';
import { LINK_WORDS, RecordLists } from './record-lists.js';
import { RecordTable } from './record-table.js';

/** The record that describes one run. An allocator's own fields start at DESCRIPTOR_WORDS. */
export type Descriptor = WordIndex;

const RUN = 0;
const LRU_LINKS = 1;
export const DESCRIPTOR_WORDS = LRU_LINKS + LINK_WORDS;

/** An allocator's own name for an object that shares a run: a positive integer below 2^52, or NONE. */
export type ObjectId = number;

const LRU = 0;

export function runOfDescriptor(arena: PageArena, descriptor: Descriptor): Run {
  return Math.abs(arena.word(descriptor + RUN));
}

/**
 * What all allocators do alike: accounting, the order of eviction, and objects too large to share a page,
 * which get one with no header. An odd handle holds such a page's descriptor, and an even one an ObjectId.
 */
export abstract class BasePool implements Pool {
  readonly hugeSizeBytes: number;
  compactedPages = 0;

  protected readonly arena: PageArena;
  protected hugePages = 0;
  private readonly hugeDescriptors: RecordTable;
  private readonly lru: RecordLists;
  private runCount = 0;
  /** During `shrink`, what is still to be offered. Evicting one object may free others. */
  private toOffer: Set<Handle> | undefined = undefined;

  constructor(arena: PageArena, hugeSizeBytes: number) {
    this.arena = arena;
    this.hugeSizeBytes = hugeSizeBytes;
    this.hugeDescriptors = new RecordTable(arena, DESCRIPTOR_WORDS);
    this.lru = new RecordLists(arena, LRU_LINKS, 1);
  }

  /** `sizeBytes` is below `hugeSizeBytes`. Returns NONE, with nothing changed, when memory runs out. */
  protected abstract allocateObject(sizeBytes: number): ObjectId;
  protected abstract locateObject(object: ObjectId): Address;
  protected abstract freeObject(object: ObjectId): void;
  protected abstract objectCostBytes(sizeBytes: number): number;
  /** The objects that lie in a run, wholly or in part. */
  protected abstract objectsIn(descriptor: Descriptor): ObjectId[];
  /** `compact`, for designs that can move objects. */
  protected moveObjects?(maxObjects: number): boolean;
  /** `write` and `read`, for objects that cannot be located because they are in pieces. */
  protected copyPieces?(object: ObjectId, outside: Address, sizeBytes: number, inwards: boolean): void;
  abstract describeClasses(): string;

  get totalBytes(): number {
    return this.arena.heldPages * PAGE_BYTES;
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
    const descriptor = this.openRun(this.hugeDescriptors, 1);
    if (descriptor === NONE) return NO_HANDLE;
    // The sign tells `shrink` that this run is none of the allocator's.
    this.arena.setWord(descriptor + RUN, -this.runOf(descriptor));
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
    return handle & 1 ? this.arena.addressOf(this.runOf(handle >>> 1)) : this.locateObject(handle / 2);
  }

  free(handle: Handle): void {
    this.toOffer?.delete(handle);
    if (handle & 1) {
      this.closeRun(this.hugeDescriptors, handle >>> 1);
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

  shrink(pages: number, evict: Evict): number {
    const heldPages = this.arena.heldPages;
    let offeredPages = 0;
    for (let runsLeft = this.runCount; runsLeft > 0 && offeredPages < pages; runsLeft--) {
      const victim = this.lru.last(LRU);
      if (victim === NONE) break;
      offeredPages += pagesOfRun(this.runOf(victim));
      this.markUsed(victim);
      this.offer(victim, evict);
    }
    return Math.max(0, heldPages - this.arena.heldPages);
  }

  destroy(): void {
    this.arena.reset();
  }

  /** A new run with a descriptor from `table`, or NONE with nothing changed. */
  protected openRun(table: RecordTable, pages: number): Descriptor {
    const descriptor = table.allocate();
    if (descriptor === NONE) return NONE;
    const run = this.arena.allocateRun(pages);
    if (run === NONE) {
      table.free(descriptor);
      return NONE;
    }
    this.arena.setWord(descriptor + RUN, run);
    this.lru.addFirst(LRU, descriptor);
    this.runCount++;
    return descriptor;
  }

  protected closeRun(table: RecordTable, descriptor: Descriptor): void {
    this.runCount--;
    this.lru.remove(LRU, descriptor);
    this.arena.freeRun(this.runOf(descriptor));
    table.free(descriptor);
  }

  protected runOf(descriptor: Descriptor): Run {
    return runOfDescriptor(this.arena, descriptor);
  }

  /** Makes a run the last that `shrink` would pick. */
  protected markUsed(descriptor: Descriptor): void {
    this.lru.moveToFront(LRU, descriptor);
  }

  private offer(victim: Descriptor, evict: Evict): void {
    const isHuge = this.arena.word(victim + RUN) < 0;
    this.toOffer = new Set(isHuge ? [victim * 2 + 1] : this.objectsIn(victim).map((object) => object * 2));
    try {
      for (const handle of this.toOffer) evict(handle);
    } finally {
      this.toOffer = undefined;
    }
  }
}
