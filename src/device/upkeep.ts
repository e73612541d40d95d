import { errnoCodeOf, messageOf } from '../linux/errno.js';
import { PAGE_BYTES } from '../linux/memory.js';
import type { Pool } from '../pool/pool.js';
import { Pacer } from './pacer.js';
import type { GroupResult, Recompressor } from './recompression/recompressor.js';
import type { Claims } from './store/claims.js';
import type { GroupId } from './store/group-table.js';
import type { PageStore } from './store/page-store.js';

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

const CHECK_INTERVAL_MS = 250;
const DUTY_PERCENT = 50;
const GROUPS_PER_STEP = 1024;
const MAX_FILL_FOR_RETURNS = 0.94;

/** What upkeep needs of a started device. */
interface DeviceParts {
  readonly store: PageStore;
  readonly claims: Claims;
  readonly recompressor: Recompressor;
  readonly closing: AbortSignal;
  track(work: Promise<void>): Promise<void>;
  trim(): Promise<void>;
}

/**
 * What a device does for itself whatever the policy: repacks mostly dead groups, compacts when much is
 * freeable, and gives back its working memory when requests stop. It has no timer while the device is unused.
 */
export class Upkeep {
  private active = false;
  private cancelTimer: (() => void) | undefined = undefined;

  constructor(private readonly started: DeviceParts) {}

  noteActivity(): void {
    this.active = true;
    if (this.cancelTimer === undefined) this.schedule();
  }

  stop(): void {
    this.cancelTimer?.();
  }

  private schedule(): void {
    const { started } = this;
    const { clock, onFault } = started.store.environment;
    if (started.closing.aborted) return;
    this.cancelTimer = clock.after(CHECK_INTERVAL_MS, () => {
      started.track(this.check()).catch((error: unknown) => {
        if (errnoCodeOf(error) !== 'EINTR') onFault(`upkeep failed: ${messageOf(error)}`);
      });
    });
  }

  private async check(): Promise<void> {
    const { started } = this;
    const { store } = started;
    const wasActive = this.active;
    this.active = false;
    try {
      if (!wasActive) return await started.trim();
      const pacer = new Pacer(store.environment.clock, { signal: started.closing }, () => DUTY_PERCENT);
      await this.repackGroups(pacer);
      if (store.pool.wantsCompaction) await compactPool(store.pool, pacer);
    } finally {
      this.cancelTimer = undefined;
      if (wasActive || this.active) this.schedule();
    }
  }

  private async repackGroups(pacer: Pacer): Promise<void> {
    const { store, claims } = this.started;
    const { groups } = store;
    for (let id = 1; id < groups.table.end && groups.mostlyDeadGroups > 0; id++) {
      if (id % GROUPS_PER_STEP === 0) await pacer.pace();
      if (!groups.isMostlyDead(id)) continue;
      if ((await claims.step(() => this.repack(id))) === 'noRoom') return;
      await pacer.pace();
    }
  }

  private async repack(id: GroupId): Promise<GroupResult> {
    const { store, recompressor } = this.started;
    const { groups, limitBytes } = store;
    const { table } = groups;
    if (!groups.isMostlyDead(id)) return 'pageUsed';
    // Bringing a group back from the disk must not crowd out writers.
    const backed = table.isBacked(id);
    if (backed && store.pool.totalBytes > limitBytes * MAX_FILL_FOR_RETURNS) return 'noGain';
    // A policy keeps room for the new copy. Without one, it may pass the limit until the larger old copy is freed.
    const ceilingBytes = backed ? limitBytes : (store.policy?.copyCeilingBytes ?? Infinity);
    const how = { priorities: [table.priority(id)], thresholdBytes: Infinity, ceilingBytes };
    const result = await recompressor.group(table.livePages(id), how);
    if (result === 'unreadable' && groups.isMostlyDead(id)) groups.giveUpRepacking(id);
    return result;
  }
}
