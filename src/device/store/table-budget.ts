import { totalmem } from 'node:os';
import { PAGE_BYTES } from '../../linux/memory.js';
import { type Counters, TierIndex } from './counters.js';
import { SLOT_BYTES } from './slot-segment.js';
import type { SlotTable } from './slot-table.js';

/** However low mem_limit is, the table has room for 4 GiB of pages. */
const MIN_ALLOWED_BYTES = 2 ** 20 * SLOT_BYTES;
/** What swap is sized at, at most. Its table is about 1% of RAM, and the kernel's zram would take it all at once. */
const ORDINARY_DEVICE_BYTES = 2 * totalmem();

/** `claim`'s answer when the table may not grow by that much. */
export const OVER_BUDGET = -1;

/** mem_limit counts the pool alone, so it gives the slot table a budget of its own, of the same size. */
export class TableBudget {
  /** Growth that requests under way have been promised. */
  private claimedBytes = 0;
  private readonly wholeTableBytes: number;
  private readonly ordinary: boolean;

  constructor(
    private readonly store: {
      readonly slots: SlotTable;
      readonly counters: Counters;
      readonly limitBytes: number;
    },
  ) {
    this.wholeTableBytes = store.slots.pageCount * SLOT_BYTES;
    this.ordinary = store.slots.pageCount * PAGE_BYTES <= ORDINARY_DEVICE_BYTES;
  }

  /** Sets room aside for the slots of a range, until `release` is given the result. */
  claim(operation: 'write' | 'zeroAllocated', firstPage: number, endPage: number): number {
    if (operation === 'write' && this.ordinary) return 0;
    const { slots, counters, limitBytes } = this.store;
    // Slots of pages on the backing store are what lets a device hold far more than its limit.
    const allowedBytes =
      Math.max(MIN_ALLOWED_BYTES, limitBytes) + 2 * SLOT_BYTES * counters.tierPages[TierIndex.backing];
    if (allowedBytes >= this.wholeTableBytes) return 0;
    const leftBytes = Math.max(0, allowedBytes - slots.residentBytes - this.claimedBytes);
    const growthBytes = slots.growthBytes(firstPage, endPage, leftBytes);
    if (growthBytes > leftBytes) return OVER_BUDGET;
    this.claimedBytes += growthBytes;
    return growthBytes;
  }

  release(claimedBytes: number): void {
    this.claimedBytes -= claimedBytes;
  }
}
