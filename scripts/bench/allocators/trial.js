// Runs in a worker, so that the code is compiled for one allocator alone, as it is in the daemon.
import { performance } from 'node:perf_hooks';
import { parentPort, workerData } from 'node:worker_threads';
import { PAGE_BYTES, Region } from '../../../dist/linux/memory.js';
import { createPool } from '../../../dist/pool/registry.js';
import { seededRandom } from '../../../test/support/random.js';
import { percentile } from '../support/statistics.js';

const WARM_UP_OBJECTS = 8192;
const COMPACTION_SLICE_OBJECTS = 256;

/** One pool, and what it holds for each page. Every allocation and free is timed. */
class Trial {
  storedBytes = 0;
  operations = 0;
  #contents = new Region(PAGE_BYTES);

  constructor(name, pages, maxOperations) {
    this.pool = createPool(name);
    this.handles = new Float64Array(pages);
    this.sizes = new Uint16Array(pages);
    this.timesMs = new Float64Array(maxOperations).fill(NaN);
  }

  get overhead() {
    return this.pool.totalBytes / this.storedBytes;
  }

  /** As a device does it: the new copy first, then the old one goes. */
  store(page, compressedBytes) {
    const sizeBytes = compressedBytes < this.pool.hugeSizeBytes ? compressedBytes : PAGE_BYTES;
    const startedMs = performance.now();
    const handle = this.pool.allocate(sizeBytes);
    this.timesMs[this.operations++] = performance.now() - startedMs;
    if (handle === 0) throw new Error('the pool ran out of memory');
    this.pool.write(handle, this.#contents.address, sizeBytes);
    if (this.handles[page] !== 0) this.discard(page);
    this.handles[page] = handle;
    this.sizes[page] = sizeBytes;
    this.storedBytes += sizeBytes;
  }

  discard(page) {
    const startedMs = performance.now();
    this.pool.free(this.handles[page]);
    this.timesMs[this.operations++] = performance.now() - startedMs;
    this.handles[page] = 0;
    this.storedBytes -= this.sizes[page];
  }
}

function measure(name, sizes, rewritesPerPage) {
  const random = seededRandom(1);
  const filled = () => {
    const trial = new Trial(name, sizes.length, sizes.length * (2 + 2 * rewritesPerPage));
    sizes.forEach((sizeBytes, page) => trial.store(page, sizeBytes));
    return trial;
  };

  const halved = filled();
  const figures = { freshBytes: halved.pool.totalBytes, fresh: halved.overhead };
  for (let page = 0; page < sizes.length; page++) if (random.chance(0.5)) halved.discard(page);
  figures.halved = halved.overhead;
  while (halved.pool.compact(COMPACTION_SLICE_OBJECTS));
  figures.compacted = halved.overhead;
  halved.pool.destroy();

  const churned = filled();
  for (let count = 0; count < rewritesPerPage * sizes.length; count++) {
    churned.store(random.below(sizes.length), random.pick(sizes));
  }
  figures.churned = churned.overhead;
  churned.pool.destroy();

  const timesMs = churned.timesMs.subarray(0, churned.operations);
  const microsecondsAt = (percent) => 1000 * percentile(timesMs, percent);
  return {
    ...figures,
    medianUs: microsecondsAt(50),
    tailUs: microsecondsAt(99.9),
    worstUs: microsecondsAt(100),
  };
}

const { name, sizes, rewritesPerPage } = workerData;
measure(name, sizes.subarray(0, WARM_UP_OBJECTS), rewritesPerPage);
parentPort.postMessage(measure(name, sizes, rewritesPerPage));
