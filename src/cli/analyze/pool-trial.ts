import { PAGE_BYTES, Region } from '../../linux/memory.js';
import { threadTimeMs } from '../../linux/thread-time.js';
import { createPool } from '../../pool/drivers.js';
import { NO_HANDLE } from '../../pool/pool.js';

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
