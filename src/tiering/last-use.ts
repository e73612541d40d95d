import type { PageStore } from '../device/page-store.js';
import { Kind, kindOf } from '../device/slot.js';

/** When a stored page was last used. A group moves as one, so it is as recent as its most recent member. */
export function lastUseMs({ slots, groups }: PageStore, index: number): number {
  if (kindOf(slots.meta(index)) !== Kind.grouped) return slots.accessedAtMs(index);
  let latestMs = 0;
  for (const page of groups.table.livePages(slots.low(index))) {
    latestMs = Math.max(latestMs, slots.accessedAtMs(page));
  }
  return latestMs;
}

/** Whether a stored page stands for its object: it is by itself, or the first live member of its group. */
export function leadsItsObject({ slots, groups }: PageStore, index: number, meta: number): boolean {
  return kindOf(meta) !== Kind.grouped || groups.table.firstLivePage(slots.low(index)) === index;
}
