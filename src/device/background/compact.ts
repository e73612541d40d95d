import { PAGE_BYTES } from '../../linux/memory.js';
import type { Pool } from '../../pool/pool.js';
import type { Pacer } from './pacer.js';

const OBJECTS_PER_STEP = 128;

/** Compacts until nothing is left to gain. */
export async function compactPool(pool: Pool, pacer: Pacer): Promise<void> {
  const total = pool.freeableBytes;
  // Clients may free objects as fast as we move them, so stop at twice what there was to gain.
  const enoughPages = pool.compactedPages + (2 * total) / PAGE_BYTES + 64;
  while (pool.compact(OBJECTS_PER_STEP) && pool.compactedPages < enoughPages) {
    pacer.report(Math.max(0, total - pool.freeableBytes), total);
    await pacer.pace();
  }
  pacer.report(total, total);
}
