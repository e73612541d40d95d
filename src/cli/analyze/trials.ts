import { type Codec, outputBoundBytes } from '../../codec/codec.js';
import { createCodec } from '../../codec/registry.js';
import { type Address, PAGE_BYTES, Region } from '../../linux/memory.js';
import { threadTimeMs } from '../../linux/threads.js';
import { NO_HANDLE } from '../../pool/pool.js';
import { createPool } from '../../pool/registry.js';
import { BATCH_PAGES } from './page-source.js';

const SLOT_BYTES = outputBoundBytes(PAGE_BYTES);

/** Runs one codec over batches of pages. What it keeps of them has a fixed size. */
export class CodecTrial {
  readonly name: string;
  /** How many pages came to each size. Those that did not shrink count as 4096. */
  readonly pagesBySize = new Float64Array(PAGE_BYTES + 1);
  compressMs = 0;
  decompressMs = 0;

  private readonly codec: Codec;
  private readonly compressed = new Region(BATCH_PAGES * SLOT_BYTES);
  private readonly restored = new Region(PAGE_BYTES);
  private readonly sizes = new Int32Array(BATCH_PAGES);

  constructor(name: string) {
    this.name = name;
    this.codec = createCodec({ name });
    // Keeps page faults out of the first batch's time.
    this.compressed.populate(0, this.compressed.sizeBytes);
  }

  add(pages: readonly Address[]): void {
    const { codec, sizes } = this;
    const slotOf = (page: number): Address => this.compressed.address + page * SLOT_BYTES;
    const startedMs = threadTimeMs();
    for (let page = 0; page < pages.length; page++) {
      sizes[page] = Math.min(PAGE_BYTES, codec.compress(pages[page], PAGE_BYTES, slotOf(page)) || PAGE_BYTES);
    }
    const compressedMs = threadTimeMs();
    for (let page = 0; page < pages.length; page++) {
      this.pagesBySize[sizes[page]]++;
      if (sizes[page] === PAGE_BYTES) continue;
      if (!codec.decompress(slotOf(page), sizes[page], this.restored.address, PAGE_BYTES)) {
        throw new Error(`${this.name} cannot decompress its own output`);
      }
    }
    this.compressMs += compressedMs - startedMs;
    this.decompressMs += threadTimeMs() - compressedMs;
  }

  dispose(): void {
    this.codec.dispose();
  }
}

// A trial stops at either bound, and the rest is extrapolated.
const MAX_POOL_BYTES = 64 * 2 ** 20;
const MAX_OBJECTS = 2 ** 18;

const GOLDEN_SECTION = (Math.sqrt(5) - 1) / 2;

export interface PoolOutcome {
  readonly allocator: string;
  /** What mm_stat would call compr_data_size, mem_used_total and huge_pages. */
  readonly compressedBytes: number;
  readonly memoryBytes: number;
  readonly hugePages: number;
  /** Whether `memoryBytes` is extrapolated. */
  readonly estimated: boolean;
  /** The mean CPU time to allocate an object and fill it, page faults included. */
  readonly storeMicroseconds: number | null;
}

/** Fills a real pool with objects of the given sizes. */
export function tryPool(allocator: string, pagesBySize: Float64Array): PoolOutcome {
  const pool = createPool(allocator);
  const storedBytesOf = (sizeBytes: number): number =>
    sizeBytes < pool.hugeSizeBytes ? sizeBytes : PAGE_BYTES;
  const sizes = new SizeSequence(pagesBySize);
  const order = Uint16Array.from({ length: Math.min(sizes.length, MAX_OBJECTS) }, () =>
    storedBytesOf(sizes.next()),
  );
  const contents = new Region(PAGE_BYTES);
  const memoryAfter = new Float64Array(order.length + 1);
  let objects = 0;
  const startedMs = threadTimeMs();
  while (objects < order.length && pool.totalBytes < MAX_POOL_BYTES) {
    const handle = pool.allocate(order[objects]);
    if (handle === NO_HANDLE) throw new Error(`ran out of memory while trying ${allocator}`);
    pool.write(handle, contents.address, order[objects]);
    memoryAfter[++objects] = pool.totalBytes;
  }
  const elapsedMs = threadTimeMs() - startedMs;
  pool.destroy();

  // Every size class starts with a part-filled chain, so only the later growth says what more objects cost.
  const from = Math.floor(objects / 4);
  const bytesPerObject = (memoryAfter[objects] - memoryAfter[from]) / Math.max(1, objects - from);
  const morePages = Math.round((bytesPerObject * (sizes.length - objects)) / PAGE_BYTES);
  return {
    allocator,
    compressedBytes: pagesBySize.reduce((sum, pages, sizeBytes) => sum + pages * storedBytesOf(sizeBytes), 0),
    memoryBytes: memoryAfter[objects] + morePages * PAGE_BYTES,
    hugePages: pagesBySize.subarray(pool.hugeSizeBytes).reduce((sum, pages) => sum + pages, 0),
    estimated: objects < sizes.length,
    storeMicroseconds: objects > 0 ? (1000 * elapsedMs) / objects : null,
  };
}

/** Every size of a histogram once, in an order of which any stretch is a fair sample. */
class SizeSequence {
  readonly length: number;
  private readonly pagesUpTo: Float64Array;
  private readonly stride: number;
  private rank = 0;

  constructor(pagesBySize: Float64Array) {
    let total = 0;
    this.pagesUpTo = pagesBySize.map((pages) => (total += pages));
    this.length = total;
    let stride = Math.max(1, Math.round(total * GOLDEN_SECTION));
    while (total > 0 && greatestCommonDivisor(stride, total) > 1) stride++;
    this.stride = stride;
  }

  next(): number {
    this.rank = (this.rank + this.stride) % this.length;
    let low = 0;
    let high = PAGE_BYTES;
    while (low < high) {
      const middle = (low + high) >> 1;
      if (this.pagesUpTo[middle] > this.rank) high = middle;
      else low = middle + 1;
    }
    return low;
  }
}

function greatestCommonDivisor(left: number, right: number): number {
  return right === 0 ? left : greatestCommonDivisor(right, left % right);
}
