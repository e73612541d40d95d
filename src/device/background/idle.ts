import type { PageStore } from '../page-store.js';
import { IDLE } from '../slot.js';
import type { Pacer } from './pacer.js';
import { scanResident } from './scan.js';

/** The `idle` attribute. A page that is used after the marking began counts as younger, even for `all`. */
export async function markIdle(store: PageStore, ageSeconds: number | 'all', pacer: Pacer): Promise<void> {
  const { slots } = store;
  const cutoffMs = store.environment.clock.nowMs() - (ageSeconds === 'all' ? 0 : ageSeconds * 1000);
  const total = store.counters.residentPages;
  let seen = 0;
  await scanResident(store, pacer, (index) => {
    if (++seen % 65536 === 0) pacer.report(seen, total);
    if (slots.accessedAtMs(index) <= cutoffMs) slots.setFlag(index, IDLE);
    else slots.clearFlag(index, IDLE);
  });
  pacer.report(total, total);
}
