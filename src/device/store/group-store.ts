import { MAX_INPUT_BYTES, outputBoundBytes } from '../../codec/codec.js';
import type { SharedCodec } from '../../codec/threads/batch.js';
import { type Address, PAGE_BYTES, Region } from '../../linux/memory.js';
import { type Handle, NO_HANDLE, type Pool } from '../../pool/pool.js';
import type { BackedObject, BackingStore } from '../writeback/backing-store.js';
import { type Counters, TierIndex } from './counters.js';
import { type GroupId, GroupTable, NO_GROUP } from './group-table.js';
import { PieceChains } from './piece-chains.js';

const ENTRIES = 8;

/** The groups that were decompressed last, so that reading a member's neighbours costs a copy each. */
class GroupCache {
  private readonly region = new Region(ENTRIES * MAX_INPUT_BYTES);
  private readonly ids = new Uint32Array(ENTRIES);
  private readonly lastUses = new Float64Array(ENTRIES);
  private uses = 0;

  /** The group's pages, or 0. */
  find(id: GroupId): Address {
    const entry = this.ids.indexOf(id);
    return entry < 0 ? 0 : this.use(entry);
  }

  /** Room for a group's pages, in place of the entry that was used longest ago. */
  admit(id: GroupId): Address {
    this.forget(id);
    let oldest = 0;
    for (let entry = 1; entry < ENTRIES; entry++) {
      if (this.lastUses[entry] < this.lastUses[oldest]) oldest = entry;
    }
    this.ids[oldest] = id;
    return this.use(oldest);
  }

  forget(id: GroupId): void {
    const entry = this.ids.indexOf(id);
    if (entry < 0) return;
    this.ids[entry] = NO_GROUP;
    this.lastUses[entry] = 0;
  }

  clear(): void {
    this.ids.fill(NO_GROUP);
    this.region.releaseAll();
  }

  private use(entry: number): Address {
    this.lastUses[entry] = ++this.uses;
    return this.region.address + entry * MAX_INPUT_BYTES;
  }
}

/** What groups need of the page store. */
interface GroupSpace {
  readonly pool: Pool;
  readonly backing: BackingStore | undefined;
  readonly counters: Counters;
  keep(source: Address, sizeBytes: number, ceilingBytes: number): Handle;
  codec(priority: number): SharedCodec;
}

/** The life of groups: neighbouring pages compressed as one unit, kept until the last of them is gone. */
export class GroupStore {
  readonly table: GroupTable;
  readonly cache = new GroupCache();
  readonly chains: PieceChains;
  deadMembers = 0;
  /** How many groups `isMostlyDead`. */
  mostlyDeadGroups = 0;
  /** Rises whenever a number is given up, since the next group may take the same one. */
  removals = 0;
  private readonly gathered = new Region(outputBoundBytes(MAX_INPUT_BYTES));

  constructor(
    private readonly store: GroupSpace,
    hostPageBytes: number,
  ) {
    this.table = new GroupTable(hostPageBytes);
    this.chains = new PieceChains(store.pool);
  }

  /** Stores a group's compressed bytes; the caller then points the pages at it. NO_GROUP if there is no room. */
  add(
    pages: readonly number[],
    priority: number,
    source: Address,
    sizeBytes: number,
    ceiling: number,
  ): GroupId {
    if (this.table.full) return NO_GROUP;
    const head = this.chains.store(source, sizeBytes, (piece, bytes) =>
      this.store.keep(piece, bytes, ceiling),
    );
    if (head === NO_HANDLE) return NO_GROUP;
    this.store.counters.compressedBytes += sizeBytes;
    return this.table.add(pages, priority, sizeBytes, head);
  }

  tierOf(id: GroupId): number {
    return this.table.isBacked(id) ? TierIndex.backing : TierIndex.grouped;
  }

  /** Whether the group is due for repacking. On disk, that is once its pages would take fewer blocks raw. */
  isMostlyDead(id: GroupId): boolean {
    const { table } = this;
    const live = table.liveCount(id);
    if (live === 0 || live * 2 > table.memberCount(id) || table.isUnreadable(id)) return false;
    return !table.isBacked(id) || live * PAGE_BYTES < table.sizeBytes(id);
  }

  dropMember(id: GroupId, page: number): void {
    const { table } = this;
    this.mostlyDeadGroups -= Number(this.isMostlyDead(id));
    table.markDead(id, page);
    this.mostlyDeadGroups += Number(this.isMostlyDead(id));
    this.deadMembers++;
    if (table.liveCount(id) > 0) return;

    this.deadMembers -= table.memberCount(id);
    if (table.isBacked(id)) this.store.backing?.release(table.place(id), table.sizeBytes(id));
    else this.freePieces(id);
    this.cache.forget(id);
    table.remove(id);
    this.removals++;
  }

  /** Switches a group in the pool over to its copy on the backing store. */
  moveToBacking(id: GroupId, { position, sizeBytes, checksum }: BackedObject): void {
    const { tierPages } = this.store.counters;
    this.store.backing?.retain(position, sizeBytes);
    this.mostlyDeadGroups -= Number(this.isMostlyDead(id));
    this.freePieces(id);
    this.table.markBacked(id, position, checksum);
    this.mostlyDeadGroups += Number(this.isMostlyDead(id));
    tierPages[TierIndex.grouped] -= this.table.liveCount(id);
    tierPages[TierIndex.backing] += this.table.liveCount(id);
  }

  /** Stops the attempts to repack a group that could not be read. Clients' reads still try it. */
  giveUpRepacking(id: GroupId): void {
    this.mostlyDeadGroups -= Number(this.isMostlyDead(id));
    this.table.markUnreadable(id);
  }

  gather(id: GroupId, target: Address): void {
    this.chains.gather(this.table.place(id), this.table.sizeBytes(id), target);
  }

  /** A member's bytes, valid until the cache is next used. 0 if the group is damaged, or only on disk. */
  locateMember(id: GroupId, page: number): Address {
    const { table, cache } = this;
    let pages = cache.find(id);
    if (pages === 0) {
      if (table.isBacked(id)) return 0;
      this.gather(id, this.gathered.address);
      pages = cache.admit(id);
      const codec = this.store.codec(table.priority(id)).local;
      const plainBytes = table.memberCount(id) * PAGE_BYTES;
      if (!codec.decompress(this.gathered.address, table.sizeBytes(id), pages, plainBytes)) {
        cache.forget(id);
        return 0;
      }
    }
    return pages + table.ordinalOf(id, page) * PAGE_BYTES;
  }

  private freePieces(id: GroupId): void {
    this.chains.free(this.table.place(id), this.table.sizeBytes(id));
    this.store.counters.compressedBytes -= this.table.sizeBytes(id);
  }
}
