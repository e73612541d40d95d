import type { Evictor } from '../device/background/evictor.js';
import type { Pacer } from '../device/background/pacer.js';
import { awaitsSecondary, groupablePages, shrinkWindow } from '../device/background/window.js';
import { MAX_GROUP_PAGES } from '../device/device.js';
import type { Staging } from '../device/io/staging.js';
import { Kind, kindOf } from '../device/slot.js';
import type { Volume } from '../device/volume.js';
import { errnoCodeOf, messageOf } from '../linux/errno.js';
import type { PolicyCounters } from './policy-settings.js';

/** Beyond level 9, zstd gains little on memory pages for much more time. */
const DEFAULT_SECONDARY = { name: 'zstd', level: 9 };
const RETRY_AFTER_FAILURE_MS = 5000;

export type SpillObstacle = 'no_backing' | 'budget_spent' | 'backing_full' | 'backing_error';

/** Whether a page is as it was written, and no secondary codec has tried it. */
export const isFresh = (meta: number): boolean => awaitsSecondary(meta, 1);

/** The policy's two moves down the tiers: into a group, and out to the backing store. */
export class Demoter {
  /** Fresh pages that have since been shrunk, or found not to shrink. */
  triedPages = 0;
  private failingUntilMs = 0;

  constructor(
    private readonly volume: Volume,
    private readonly counters: PolicyCounters,
  ) {
    // Now, and not at the first cold page: loading a codec is better done before memory is short.
    if (volume.recompressor.secondaries.length === 0) volume.store.addCodec(1, DEFAULT_SECONDARY);
  }

  /** Why no page can go to a backing store now, if none can. */
  get spillObstacle(): SpillObstacle | undefined {
    const { backing, settings, environment } = this.volume.store;
    if (backing === undefined) return 'no_backing';
    if (settings.writebackBudget < 1) return 'budget_spent';
    if (backing.blocks.freeBlocks === 0) return 'backing_full';
    if (this.failingUntilMs === 0) return undefined;
    if (environment.clock.nowMs() < this.failingUntilMs) return 'backing_error';
    this.failingUntilMs = 0;
    return undefined;
  }

  /** Groups the cold pages around `index` with the groups that are already there, if that could gain anything. */
  groupAround(index: number, isCold: (index: number) => boolean): Promise<void> {
    const { store, claims, recompressor } = this.volume;
    const firstPage = index - (index % MAX_GROUP_PAGES);
    return claims.step(async () => {
      const joins = (page: number, meta: number): boolean => kindOf(meta) === Kind.grouped || isCold(page);
      const pages = groupablePages(store, firstPage, firstPage + MAX_GROUP_PAGES, joins);
      if (!pages.some((page) => this.couldShrink(page, store.slots.meta(page)))) return;
      const how = {
        priorities: recompressor.secondaries,
        thresholdBytes: Infinity,
        ceilingBytes: store.steward?.copyCeilingBytes ?? store.limitBytes,
      };
      const countFresh = (): number => pages.filter((page) => isFresh(store.slots.meta(page))).length;
      const freshBefore = countFresh();
      const grouped = await shrinkWindow(store, recompressor, pages, how);
      this.triedPages += freshBefore - countFresh();
      this.counters.pages_grouped += grouped;
    });
  }

  couldShrink(index: number, meta: number): boolean {
    if (kindOf(meta) !== Kind.grouped) return isFresh(meta);
    return this.volume.recompressor.hasDeadMembers(this.volume.store.slots.low(index));
  }

  /** Writes out one batch from the front of `pages`, still compressed. A group goes whole with any member. */
  spill(pages: number[], isCold: (index: number) => boolean, pacer: Pacer): Promise<void> {
    return this.evict((evictor) => evictor.evictBatch(pages, { compressed: true, wants: isCold }, pacer));
  }

  /** Writes out one batch of what a write under way has stored so far. */
  spillStaged(staging: Staging, pacer: Pacer): Promise<void> {
    return this.evict((evictor) => evictor.evictStaged(staging, pacer));
  }

  private async evict(writeBatch: (evictor: Evictor) => Promise<number>): Promise<void> {
    const { evictor, store } = this.volume;
    try {
      const evicted = evictor ? await writeBatch(evictor) : 0;
      this.counters.pages_evicted += evicted;
    } catch (error) {
      // A spent budget or a full store shows in spillObstacle already.
      if (this.spillObstacle !== undefined && errnoCodeOf(error) !== undefined) return;
      this.failingUntilMs = store.environment.clock.nowMs() + RETRY_AFTER_FAILURE_MS;
      store.environment.onFault(messageOf(error));
    }
  }
}
