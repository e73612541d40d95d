import { Mutex } from '../turns.js';
import type { SlotTable } from './slot-table.js';
import { CLAIMED } from './slot.js';

/**
 * How background work notices that a page was used, rewritten or discarded while a copy of it was being made:
 * all three clear the claim. One step runs at a time, so a claim that is found set is always the step's own.
 */
export class Claims {
  private readonly mutex = new Mutex();
  private claimed: number[] = [];

  constructor(private readonly slots: SlotTable) {}

  /** Runs a step after those before it, and drops the claims that it leaves. */
  step<Result>(work: () => Promise<Result> | Result): Promise<Result> {
    return this.mutex.run(async () => {
      try {
        return await work();
      } finally {
        for (const index of this.claimed) this.slots.clearFlag(index, CLAIMED);
        this.claimed = [];
      }
    });
  }

  claim(pages: readonly number[]): void {
    for (const index of pages) this.slots.setFlag(index, CLAIMED);
    this.claimed.push(...pages);
  }

  holds(index: number): boolean {
    return (this.slots.meta(index) & CLAIMED) !== 0;
  }

  holdsAll(pages: readonly number[]): boolean {
    return pages.every((index) => this.holds(index));
  }
}
