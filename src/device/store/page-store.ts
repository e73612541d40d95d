import type { CodecSpec } from '../../codec/codec.js';
import { fillPage } from '../../codec/same-filled.js';
import type { SharedCodec } from '../../codec/threads/batch.js';
import { type Address, copyMemory, hostPageBytes, PAGE_BYTES, Region } from '../../linux/memory.js';
import { PageArena } from '../../pool/page-arena.js';
import { type Handle, NO_HANDLE, type Pool } from '../../pool/pool.js';
import { createPool } from '../../pool/registry.js';
import type { PolicyHooks } from '../policy-hooks.js';
import type { DeviceEnvironment, Settings } from '../settings.js';
import { type BackedObject, BackingStore } from '../writeback/backing-store.js';
import { Counters, TierIndex } from './counters.js';
import { GroupStore } from './group-store.js';
import { type GroupId, NO_GROUP } from './group-table.js';
import { SlotTable } from './slot-table.js';
import * as slot from './slot.js';
import { TableBudget } from './table-budget.js';

const { Kind, kindOf, priorityOf, sizeOf, metaFor } = slot;

/**
 * Where each page of a device is, and the only code that changes that. Every `put` takes a copy that is
 * already stored, switches the slot to it, and only then frees the old copy.
 */
export class PageStore {
  readonly counters = new Counters();
  readonly arena = new PageArena();
  readonly slots: SlotTable;
  readonly tableBudget: TableBudget;
  readonly pool: Pool;
  readonly groups: GroupStore;
  readonly backing: BackingStore | undefined;
  readonly codecs: (SharedCodec | undefined)[] = [];
  policy: PolicyHooks | undefined = undefined;
  /** Whether the latest failed `keep` hit its ceiling, rather than the end of the host's memory. */
  hitCeiling = false;
  private readonly scratch = new Region(PAGE_BYTES);

  constructor(
    pageCount: number,
    readonly settings: Settings,
    readonly environment: DeviceEnvironment,
  ) {
    const pageBytes = environment.hostPageBytes ?? hostPageBytes;
    this.slots = new SlotTable(pageCount, pageBytes);
    this.tableBudget = new TableBudget(this);
    this.arena.refuseAllocation = environment.refuseAllocation;
    this.pool = createPool(settings.poolName, this.arena);
    this.groups = new GroupStore(this, pageBytes);
    const file = settings.backingFile;
    this.backing = file && new BackingStore(file, this.counters, environment.onFault, pageBytes);
    try {
      settings.codecs.forEach((spec, priority) => spec && this.addCodec(priority, spec));
    } catch (error) {
      this.closeCodecs();
      throw error;
    }
  }

  /** mem_limit as a bound: infinite when there is none. */
  get limitBytes(): number {
    return this.settings.memoryLimitBytes || Infinity;
  }

  addCodec(priority: number, spec: CodecSpec): void {
    this.codecs[priority] = this.environment.threads.openCodec(spec);
    this.settings.codecs[priority] = spec;
  }

  codec(priority: number): SharedCodec {
    return this.codecs[priority] as SharedCodec;
  }

  /** Copies an object into the pool. NO_HANDLE, with nothing changed, if the pool would pass the ceiling. */
  keep(source: Address, sizeBytes: number, ceilingBytes: number): Handle {
    const { pool, counters } = this;
    const beforeBytes = pool.totalBytes;
    const handle = pool.allocate(sizeBytes);
    const { totalBytes } = pool;
    // Filling a hole takes none of the room that a policy keeps between its ceiling and the limit.
    this.hitCeiling =
      handle !== NO_HANDLE &&
      totalBytes > ceilingBytes &&
      (totalBytes > beforeBytes || totalBytes > this.limitBytes);
    if (this.hitCeiling) pool.free(handle);
    if (this.hitCeiling || handle === NO_HANDLE) return NO_HANDLE;
    pool.write(handle, source, sizeBytes);
    if (totalBytes > counters.memoryPeakBytes) counters.memoryPeakBytes = totalBytes;
    return handle;
  }

  putSame(index: number, low: number, high: number): void {
    this.replace(index, Kind.same, low, high);
  }

  putPooled(index: number, handle: Handle, sizeBytes: number, priority: number, flags: number): void {
    this.counters.compressedBytes += sizeBytes;
    if (sizeBytes === PAGE_BYTES) this.counters.hugePages++;
    const meta = metaFor(Kind.pooled, priority, sizeBytes) | flags;
    this.replace(index, meta, slot.lowHalf(handle), slot.highHalf(handle));
  }

  /** Points all the members of a new group at it. */
  putGrouped(pages: readonly number[], id: GroupId): void {
    const groupMeta = metaFor(Kind.grouped, this.groups.table.priority(id), PAGE_BYTES);
    for (const [ordinal, index] of pages.entries()) {
      const meta = groupMeta | slot.ordinalMeta(ordinal) | (this.slots.meta(index) & slot.IDLE);
      this.replace(index, meta, id, pages[ordinal + 1] ?? 0);
    }
  }

  putBacked(index: number, { position, sizeBytes, checksum }: BackedObject, priority: number): void {
    this.backing?.retain(position, sizeBytes);
    const meta = metaFor(Kind.backed, priority, sizeBytes) | slot.positionMeta(position);
    this.replace(index, meta, slot.positionLow(position), checksum);
  }

  /** Frees a stored page. */
  drop(index: number): void {
    this.replace(index, Kind.empty, 0, 0);
  }

  /** For a stored page, whose meta word is given. */
  tierOf(index: number, meta: number): number {
    return this.tierOfCopy(meta, kindOf(meta) === Kind.grouped ? this.slots.low(index) : 0);
  }

  /** NO_GROUP for a page that is in none, or is not stored. */
  groupOf(index: number): GroupId {
    return kindOf(this.slots.meta(index)) === Kind.grouped ? this.slots.low(index) : NO_GROUP;
  }

  /** Whether the page takes pool memory. */
  isResident(index: number, meta: number): boolean {
    const kind = kindOf(meta);
    return kind === Kind.pooled || (kind === Kind.grouped && this.tierOf(index, meta) === TierIndex.grouped);
  }

  /** The compressed bytes that a resident page accounts for. */
  shareBytes(index: number, meta: number): number {
    if (kindOf(meta) === Kind.pooled) return sizeOf(meta);
    const id = this.slots.low(index);
    return Math.min(PAGE_BYTES, this.groups.table.sizeBytes(id) / this.groups.table.liveCount(id));
  }

  /** Produces a page without I/O. False if its copy is damaged or only on the backing store. */
  load(index: number, meta: number, target: Address): boolean {
    const { slots } = this;
    switch (kindOf(meta)) {
      case Kind.pooled: {
        const handle = slots.handle(index);
        let source = this.pool.locate(handle);
        if (source === 0) this.pool.read(handle, (source = this.scratch.address), sizeOf(meta));
        return this.decode(source, sizeOf(meta), priorityOf(meta), target);
      }
      case Kind.grouped:
        return this.groups.loadMember(slots.low(index), slot.ordinalOf(meta), target);
      case Kind.same:
        fillPage(target, slots.low(index), slots.high(index));
        return true;
      case Kind.empty:
        fillPage(target, 0, 0);
        return true;
      default:
        return false;
    }
  }

  /** Turns one page's stored bytes back into the page. */
  decode(source: Address, sizeBytes: number, priority: number, target: Address): boolean {
    if (sizeBytes < PAGE_BYTES)
      return this.codec(priority).local.decompress(source, sizeBytes, target, PAGE_BYTES);
    copyMemory(target, source, PAGE_BYTES);
    return true;
  }

  /** Frees everything, a short step at a time. */
  *destroy(): Generator<void> {
    yield this.closeCodecs();
    yield* this.slots.destroy();
    yield this.groups.table.clear();
    yield this.backing?.blocks.destroy();
    while (this.pool.destroySlice()) yield;
  }

  private closeCodecs(): void {
    for (const codec of this.codecs.splice(0)) if (codec) this.environment.threads.closeCodec(codec);
  }

  private tierOfCopy(meta: number, low: number): number {
    const kind = kindOf(meta);
    if (kind === Kind.pooled) return priorityOf(meta) === 0 ? TierIndex.fast : TierIndex.recompressed;
    if (kind === Kind.grouped) return this.groups.tierOf(low);
    return kind === Kind.same ? TierIndex.same : TierIndex.backing;
  }

  private replace(index: number, meta: number, low: number, high: number): void {
    const { slots, counters } = this;
    const oldMeta = slots.meta(index);
    const oldLow = oldMeta === 0 ? 0 : slots.low(index);
    const oldHigh = oldMeta === 0 ? 0 : slots.high(index);
    if (meta === Kind.empty) {
      slots.clear(index);
    } else {
      slots.set(index, meta, low, high);
      counters.tierPages[this.tierOfCopy(meta, low)]++;
    }
    if (oldMeta === 0) return;

    counters.tierPages[this.tierOfCopy(oldMeta, oldLow)]--;
    if (kindOf(oldMeta) === Kind.pooled) {
      counters.compressedBytes -= sizeOf(oldMeta);
      if (sizeOf(oldMeta) === PAGE_BYTES) counters.hugePages--;
      this.pool.free(slot.joinHalves(oldLow, oldHigh));
    } else if (kindOf(oldMeta) === Kind.grouped) {
      this.groups.dropMember(oldLow, index, oldHigh);
    } else if (kindOf(oldMeta) === Kind.backed) {
      this.backing?.release(slot.positionOf(oldMeta, oldLow), sizeOf(oldMeta));
    }
  }
}
