import { errnoCodeOf, messageOf } from '../../linux/errno.js';
import type { GroupId } from '../groups/group-table.js';
import type { Volume } from '../volume.js';
import { compactPool } from './compact.js';
import { Pacer } from './pacer.js';
import type { GroupResult } from './recompressor.js';

const CHECK_INTERVAL_MS = 250;
const DUTY_PERCENT = 50;
const GROUPS_PER_STEP = 1024;
const MAX_FILL_FOR_RETURNS = 0.94;

/**
 * What a device does for itself whatever the policy: repacks mostly dead groups, compacts when much is
 * freeable, and gives back its working memory when requests stop. It has no timer while the device is unused.
 */
export class Upkeep {
  private active = false;
  private cancelTimer: (() => void) | undefined = undefined;

  constructor(private readonly volume: Volume) {}

  noteActivity(): void {
    this.active = true;
    if (this.cancelTimer === undefined) this.schedule();
  }

  stop(): void {
    this.cancelTimer?.();
  }

  private schedule(): void {
    const { volume } = this;
    const { clock, onFault } = volume.store.environment;
    if (volume.closing.aborted) return;
    this.cancelTimer = clock.after(CHECK_INTERVAL_MS, () => {
      volume.track(this.check()).catch((error: unknown) => {
        if (errnoCodeOf(error) !== 'EINTR') onFault(`upkeep failed: ${messageOf(error)}`);
      });
    });
  }

  private async check(): Promise<void> {
    const { volume } = this;
    const { store } = volume;
    const wasActive = this.active;
    this.active = false;
    try {
      if (!wasActive) return await volume.trim();
      const pacer = new Pacer(store.environment.clock, { signal: volume.closing }, () => DUTY_PERCENT);
      await this.repackGroups(pacer);
      if (store.pool.wantsCompaction) await compactPool(store.pool, pacer);
    } finally {
      this.cancelTimer = undefined;
      if (wasActive || this.active) this.schedule();
    }
  }

  private async repackGroups(pacer: Pacer): Promise<void> {
    const { store, claims } = this.volume;
    const { groups } = store;
    for (let id = 1; id < groups.table.end && groups.mostlyDeadGroups > 0; id++) {
      if (id % GROUPS_PER_STEP === 0) await pacer.pace();
      if (!groups.isMostlyDead(id)) continue;
      if ((await claims.step(() => this.repack(id))) === 'noRoom') return;
      await pacer.pace();
    }
  }

  private async repack(id: GroupId): Promise<GroupResult> {
    const { store, recompressor } = this.volume;
    const { groups, limitBytes } = store;
    const { table } = groups;
    if (!groups.isMostlyDead(id)) return 'pageUsed';
    // Bringing a group back from the disk must not crowd out writers.
    const backed = table.isBacked(id);
    if (backed && store.pool.totalBytes > limitBytes * MAX_FILL_FOR_RETURNS) return 'noGain';
    // A policy keeps room for the new copy. Without one, it may pass the limit until the larger old copy is freed.
    const ceilingBytes = backed ? limitBytes : (store.steward?.copyCeilingBytes ?? Infinity);
    const how = { priorities: [table.priority(id)], thresholdBytes: Infinity, ceilingBytes };
    const result = await recompressor.group(table.livePages(id), how);
    if (result === 'unreadable' && groups.isMostlyDead(id)) groups.giveUpRepacking(id);
    return result;
  }
}
