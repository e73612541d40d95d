import { ErrnoError, messageOf } from '../../linux/errno.js';
import { PAGE_BYTES, Region } from '../../linux/memory.js';
import { type BackedObject, type BackingStore, checksumOf } from '../backing/backing-store.js';
import { OutgoingBatch, type Placement, type Run } from '../backing/outgoing-batch.js';
import { MAX_GROUP_PAGES } from '../device.js';
import { type GroupId, NO_GROUP } from '../groups/group-table.js';
import type { Staging } from '../io/staging.js';
import type { PageStore } from '../page-store.js';
import { IDLE, Kind, READ_WHILE_COLD, kindOf, priorityOf, sizeOf } from '../slot.js';
import type { Claims } from './claims.js';
import type { Pacer } from './pacer.js';

/** Filling a larger batch would hold up requests, and gains little on any disk. */
const MAX_BATCH_BLOCKS = 128;
/** Tiny objects fill blocks slowly, so the objects in a batch have a bound of their own. */
const MAX_BATCH_OBJECTS = 256;

export interface Eviction {
  /** Whether objects go out as they are, or as plain pages of a block each. */
  readonly compressed: boolean;
  /** Asked at the last moment, about resident pages only. A group goes out whole if all its pages are wanted. */
  readonly wants: (index: number, meta: number) => boolean;
}

/** An object on its way out. */
interface Outgoing extends BackedObject {
  readonly run: Run;
  readonly pages: readonly number[];
  readonly priority: number;
  readonly group: GroupId;
}

/** Moves pages from the pool to the backing store, a batch at a time. */
export class Evictor {
  private readonly buffer = new Region(MAX_BATCH_BLOCKS * PAGE_BYTES);

  constructor(
    private readonly store: PageStore,
    private readonly backing: BackingStore,
    private readonly claims: Claims,
  ) {}

  /**
   * Writes out one batch from the front of `pages`, takes what it dealt with off that list, and returns how many
   * pages left the pool. Rejects if the budget is spent, the store is full or a write fails.
   */
  evictBatch(pages: number[], eviction: Eviction, pacer: Pacer): Promise<number> {
    return this.withBatch(async (batch) => {
      const objects = this.fill(batch, pages, eviction);
      const runs = await this.write(batch, pacer);
      const evicted = this.commit(objects);
      this.rejectFailure(runs);
      return evicted;
    });
  }

  /** As `evictBatch`, for pages that a write has yet to commit. It lets a write be larger than the pool. */
  evictStaged(staging: Staging, pacer: Pacer): Promise<number> {
    const { pool } = this.store;
    return this.withBatch(async (batch) => {
      const copies = new Map<number, BackedObject>();
      for (const { item, handle, sizeBytes } of staging.pooled()) {
        const place = batch.place(sizeBytes, this.maxBlocks(batch));
        if (!place && copies.size === 0) throw this.whyNothingFits();
        if (!place) break;
        pool.read(handle, place.address, sizeBytes);
        if (copies.set(item, this.seal(place, sizeBytes)).size === MAX_BATCH_OBJECTS) break;
      }
      this.rejectFailure(await this.write(batch, pacer));
      let evicted = 0;
      for (const [item, copy] of copies) evicted += Number(staging.moveToBacking(item, copy));
      return evicted;
    });
  }

  trim(): void {
    this.buffer.releaseAll();
  }

  private withBatch(use: (batch: OutgoingBatch) => Promise<number>): Promise<number> {
    return this.claims.step(() => {
      const batch = new OutgoingBatch(this.backing, this.buffer);
      return use(batch).finally(() => batch.release());
    });
  }

  /** The first object goes even if it alone is larger than a batch. */
  private maxBlocks({ blocks }: OutgoingBatch): number {
    const { writebackBudget, writebackBatchSize } = this.store.settings;
    const batchBlocks = blocks === 0 ? MAX_GROUP_PAGES + 1 : Math.max(blocks, writebackBatchSize);
    return Math.min(writebackBudget, MAX_BATCH_BLOCKS, batchBlocks);
  }

  private fill(batch: OutgoingBatch, pages: number[], eviction: Eviction): Outgoing[] {
    const { store, claims } = this;
    const objects: Outgoing[] = [];
    let taken = 0;
    for (; taken < pages.length && objects.length < MAX_BATCH_OBJECTS; taken++) {
      const index = pages[taken];
      const meta = store.slots.meta(index);
      if (!store.isResident(index, meta) || claims.holds(index) || !eviction.wants(index, meta)) continue;
      const first = objects.length === 0;
      const maxBlocks = this.maxBlocks(batch);
      const group = this.wholeGroupOf(index, meta, eviction);
      let object = group === NO_GROUP ? undefined : this.addGroup(batch, maxBlocks, group);
      // A group that fits nowhere even in an empty batch goes out page by page.
      if (group === NO_GROUP || (first && !object)) object = this.addPage(batch, maxBlocks, index, eviction);
      if (!object && first) throw this.whyNothingFits();
      if (!object) break;
      claims.claim(object.pages);
      objects.push(object);
    }
    pages.splice(0, taken);
    return objects;
  }

  private wholeGroupOf(index: number, meta: number, { compressed, wants }: Eviction): GroupId {
    const { slots, groups } = this.store;
    if (!compressed || kindOf(meta) !== Kind.grouped) return NO_GROUP;
    const id = slots.low(index);
    const isWanted = (page: number): boolean => !this.claims.holds(page) && wants(page, slots.meta(page));
    return groups.table.livePages(id).every(isWanted) ? id : NO_GROUP;
  }

  private addGroup(batch: OutgoingBatch, maxBlocks: number, group: GroupId): Outgoing | undefined {
    const { groups } = this.store;
    const sizeBytes = groups.table.sizeBytes(group);
    const place = batch.place(sizeBytes, maxBlocks);
    if (!place) return undefined;
    groups.gather(group, place.address);
    return { ...this.seal(place, sizeBytes), pages: groups.table.livePages(group), priority: 0, group };
  }

  private addPage(
    batch: OutgoingBatch,
    maxBlocks: number,
    index: number,
    eviction: Eviction,
  ): Outgoing | undefined {
    const { store } = this;
    const meta = store.slots.meta(index);
    const asStored = eviction.compressed && kindOf(meta) === Kind.pooled;
    const sizeBytes = asStored ? sizeOf(meta) : PAGE_BYTES;
    const place = batch.place(sizeBytes, maxBlocks);
    if (!place) return undefined;
    if (asStored) store.pool.read(store.slots.handle(index), place.address, sizeBytes);
    else if (!store.load(index, meta, place.address)) throw new ErrnoError('EIO', `page ${index} is damaged`);
    const priority = asStored ? priorityOf(meta) : 0;
    return { ...this.seal(place, sizeBytes), pages: [index], priority, group: NO_GROUP };
  }

  private seal({ run, position, address }: Placement, sizeBytes: number): BackedObject & { run: Run } {
    return { run, position, sizeBytes, checksum: checksumOf(this.buffer, address, sizeBytes) };
  }

  private whyNothingFits(): ErrnoError {
    return this.store.settings.writebackBudget < 1
      ? new ErrnoError('EIO', 'the writeback budget is spent; raise writeback_limit')
      : new ErrnoError('ENOSPC', `the backing store ${this.backing.file.path} is full`);
  }

  private async write(batch: OutgoingBatch, pacer: Pacer): Promise<readonly Run[]> {
    const { store } = this;
    const { settings } = store;
    const runs = await pacer.wait(batch.write());
    const blocks = runs.reduce((sum, run) => sum + (run.failure === undefined ? run.blocks : 0), 0);
    store.counters.backingWrites += blocks;
    if (runs.some((run) => run.failure !== undefined)) store.counters.failedBackingWrites++;
    else if (blocks > 0) store.counters.failedBackingWrites = 0;
    if (settings.writebackLimitEnabled)
      settings.writebackLimit = Math.max(0, settings.writebackLimit - blocks);
    return runs;
  }

  private commit(objects: readonly Outgoing[]): number {
    const { store } = this;
    let evicted = 0;
    for (const object of objects) {
      if (object.run.failure !== undefined || !this.claims.holdsAll(object.pages)) continue;
      if (object.group === NO_GROUP) store.putBacked(object.pages[0], object, object.priority);
      else store.groups.moveToBacking(object.group, object);
      for (const index of object.pages) store.slots.clearFlag(index, IDLE | READ_WHILE_COLD);
      evicted += object.pages.length;
    }
    return evicted;
  }

  private rejectFailure(runs: readonly Run[]): void {
    const failure = runs.find((run) => run.failure !== undefined)?.failure;
    if (failure === undefined) return;
    const cause = `cannot write to ${this.backing.file.path}: ${messageOf(failure)}`;
    throw new ErrnoError('EIO', `${cause}; the pages stay in memory`);
  }
}
