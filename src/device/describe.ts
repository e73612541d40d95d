import { PAGE_BYTES } from '../linux/memory.js';
import { isHuge } from './background/scan.js';
import { Counters, TierIndex, byTier } from './counters.js';
import type { DeviceStats, PageState } from './device.js';
import type { PageStore } from './page-store.js';
import type { Settings } from './settings.js';
import { IDLE, INCOMPRESSIBLE, priorityOf } from './slot.js';
import type { Volume } from './volume.js';

export function describeDevice(settings: Settings, volume: Volume | undefined): DeviceStats {
  const store = volume?.store;
  const counters = store?.counters ?? new Counters();
  return {
    originalBytes: counters.storedPages * PAGE_BYTES,
    compressedBytes: counters.compressedBytes,
    memoryUsedBytes: store?.pool.totalBytes ?? 0,
    memoryLimitBytes: settings.memoryLimitBytes,
    memoryPeakBytes: counters.memoryPeakBytes,
    tableBytes: store
      ? store.slots.residentBytes +
        store.groups.table.residentBytes +
        (store.backing?.blocks.residentBytes ?? 0)
      : 0,
    compactedPages: store?.pool.compactedPages ?? 0,
    hugePages: counters.hugePages,
    hugePagesSince: counters.hugePagesSince,
    failedReads: counters.failedReads,
    failedWrites: counters.failedWrites,
    refusedWrites: { ...counters.refusedWrites },
    discardedPages: counters.discardedPages,
    backingBlocks: store?.backing?.blocks.usedBlocks ?? 0,
    backingCapacityBlocks: store?.backing?.blocks.usableBlocks ?? 0,
    backingReads: counters.backingReads,
    backingWrites: counters.backingWrites,
    failedBackingWrites: counters.failedBackingWrites,
    groups: store?.groups.table.count ?? 0,
    deadGroupMembers: store?.groups.deadMembers ?? 0,
    tierPages: byTier(counters.tierPages),
    tierReads: byTier(counters.tierReads),
    reads: { ...counters.reads },
    writes: { ...counters.writes },
    discards: { ...counters.discards },
    flushes: counters.flushes,
    inFlight: volume?.requests.locks.count ?? 0,
  };
}

export function describeNextPage(store: PageStore, fromIndex: number): PageState | undefined {
  const { slots } = store;
  const index = slots.nextStored(fromIndex);
  if (index === slots.pageCount) return undefined;
  const meta = slots.meta(index);
  const tier = store.tierOf(index, meta);
  return {
    index,
    accessedAtMs: slots.accessedAtMs(index),
    same: tier === TierIndex.same,
    writtenBack: tier === TierIndex.backing,
    huge: isHuge(meta),
    idle: (meta & IDLE) !== 0,
    recompressed: priorityOf(meta) > 0,
    incompressible: (meta & INCOMPRESSIBLE) !== 0,
  };
}
