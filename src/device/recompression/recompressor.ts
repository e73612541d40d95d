import { MAX_INPUT_BYTES, outputBoundBytes } from '../../codec/codec.js';
import { type Address, PAGE_BYTES, Region } from '../../linux/memory.js';
import { NO_HANDLE } from '../../pool/pool.js';
import type { Claims } from '../store/claims.js';
import { fetchPages } from '../store/fetch-pages.js';
import { type GroupId, MAX_GROUP_PAGES, NO_GROUP } from '../store/group-table.js';
import type { PageStore } from '../store/page-store.js';
import { IDLE, INCOMPRESSIBLE, Kind, kindOf, priorityOf, sizeOf } from '../store/slot.js';

const PAGE_OUTPUT_BYTES = outputBoundBytes(PAGE_BYTES);

export interface Recompression {
  /** The secondaries to try, in order. */
  readonly priorities: readonly number[];
  /** A result is kept only under this many bytes a page. */
  readonly thresholdBytes: number;
  readonly ceilingBytes: number;
}

/** Only `recompressed` changes anything. */
export type GroupResult = 'recompressed' | 'noGain' | 'noRoom' | 'pageUsed' | 'unreadable';

/** Makes smaller copies of pages with the secondary codecs. Every method runs inside a step of `claims`. */
export class Recompressor {
  private readonly input = new Region(MAX_INPUT_BYTES);
  private readonly output = new Region(MAX_GROUP_PAGES * PAGE_OUTPUT_BYTES);

  constructor(
    private readonly store: PageStore,
    private readonly claims: Claims,
  ) {}

  /** How many single pages to take in one step: few if the serving thread has to compress them itself. */
  get pagesPerStep(): number {
    return this.store.environment.threads.workers.size > 0 ? MAX_GROUP_PAGES : 2;
  }

  /** The configured secondaries, in order. */
  get secondaries(): number[] {
    return this.store.codecs.flatMap((codec, priority) => (codec && priority > 0 ? [priority] : []));
  }

  /** Recompresses up to MAX_GROUP_PAGES pooled pages, each by itself. Returns how many shrank. */
  async recompressEach(pages: readonly number[], how: Recompression): Promise<number> {
    const { store, claims } = this;
    claims.claim(pages);
    if (!(await fetchPages(store, pages, this.input.address))) return 0;
    const compressible = new Set<number>();
    let recompressed = 0;
    for (const priority of how.priorities) {
      const tried = pages.filter(
        (index) => claims.holds(index) && priorityOf(store.slots.meta(index)) < priority,
      );
      if (tried.length === 0) continue;
      const sources = tried.map((index) => this.input.address + pages.indexOf(index) * PAGE_BYTES);
      const sizes = await this.compress(priority, sources, PAGE_BYTES);
      for (const [item, index] of tried.entries()) {
        if (!claims.holds(index) || !this.savesSpace(index, sizes[item])) continue;
        compressible.add(index);
        if (sizes[item] >= how.thresholdBytes) continue;
        const copy = this.output.address + item * PAGE_OUTPUT_BYTES;
        recompressed += Number(this.replaceAlone(index, copy, sizes[item], priority, how.ceilingBytes));
      }
    }
    // A secondary that was left out of this request may still manage.
    if (how.priorities.at(-1) === this.secondaries.at(-1)) {
      for (const index of pages) {
        if (claims.holds(index) && !compressible.has(index)) store.slots.setFlag(index, INCOMPRESSIBLE);
      }
    }
    return recompressed;
  }

  /** Compresses neighbouring pages, in rising order, as one group. */
  async group(pages: readonly number[], how: Recompression): Promise<GroupResult> {
    const { store, claims } = this;
    // Shedding dead members is worth it even when they were so small that the size class stays the same.
    const mustReplace = this.groupsEndedBy(pages).some((id) => this.hasDeadMembers(id));
    const oldCostBytes = mustReplace ? Infinity : this.costBytes(pages);
    claims.claim(pages);
    if (!(await fetchPages(store, pages, this.input.address))) return 'unreadable';
    for (const priority of how.priorities) {
      const [sizeBytes] = await this.compress(priority, [this.input.address], pages.length * PAGE_BYTES);
      if (!claims.holdsAll(pages)) return 'pageUsed';
      if (sizeBytes === 0 || sizeBytes / pages.length >= how.thresholdBytes) continue;
      if (store.groups.chains.costBytes(sizeBytes) >= oldCostBytes) continue;
      return this.replaceAll(pages, sizeBytes, priority, how.ceilingBytes) ? 'recompressed' : 'noRoom';
    }
    return 'noGain';
  }

  /** Whether these pages are exactly one group as it was made, so that grouping them again is no use. */
  areOneIntactGroup(pages: readonly number[], priority: number): boolean {
    const { table } = this.store.groups;
    const [id] = this.groupsEndedBy(pages);
    if (id === undefined || this.hasDeadMembers(id)) return false;
    return table.liveCount(id) === pages.length && table.priority(id) >= priority;
  }

  hasDeadMembers(id: GroupId): boolean {
    return this.store.groups.table.liveCount(id) < this.store.groups.table.memberCount(id);
  }

  trim(): void {
    this.input.releaseAll();
    this.output.releaseAll();
  }

  private compress(priority: number, sources: Address[], sourceBytes: number): Promise<number[]> {
    const job = { sources, sourceBytes, target: this.output.address };
    return this.store.environment.threads.compressInBackground(this.store.codec(priority), job);
  }

  private savesSpace(index: number, sizeBytes: number): boolean {
    const { pool, slots } = this.store;
    if (sizeBytes === 0 || sizeBytes >= Math.min(PAGE_BYTES, pool.hugeSizeBytes)) return false;
    return pool.costBytes(sizeBytes) < pool.costBytes(sizeOf(slots.meta(index)));
  }

  /** The groups that would be freed if these pages moved. */
  private groupsEndedBy(pages: readonly number[]): GroupId[] {
    const { slots, groups } = this.store;
    const ids = pages
      .filter((index) => kindOf(slots.meta(index)) === Kind.grouped)
      .map((index) => slots.low(index));
    return [...new Set(ids)].filter((id) => groups.table.livePages(id).every((page) => pages.includes(page)));
  }

  /** The pool space that would be freed if these pages moved. */
  private costBytes(pages: readonly number[]): number {
    const { slots, groups, pool } = this.store;
    let costBytes = 0;
    for (const index of pages) {
      const meta = slots.meta(index);
      if (kindOf(meta) === Kind.pooled) costBytes += pool.costBytes(sizeOf(meta));
    }
    for (const id of this.groupsEndedBy(pages))
      costBytes += groups.chains.costBytes(groups.table.sizeBytes(id));
    return costBytes;
  }

  private replaceAlone(
    index: number,
    copy: Address,
    sizeBytes: number,
    priority: number,
    ceiling: number,
  ): boolean {
    const { store } = this;
    const handle = store.keep(copy, sizeBytes, ceiling);
    if (handle !== NO_HANDLE)
      store.putPooled(index, handle, sizeBytes, priority, store.slots.meta(index) & IDLE);
    return handle !== NO_HANDLE;
  }

  private replaceAll(
    pages: readonly number[],
    sizeBytes: number,
    priority: number,
    ceiling: number,
  ): boolean {
    const { store, input, output } = this;
    if (pages.length === 1) {
      return sizeBytes < Math.min(PAGE_BYTES, store.pool.hugeSizeBytes)
        ? this.replaceAlone(pages[0], output.address, sizeBytes, priority, ceiling)
        : this.replaceAlone(pages[0], input.address, PAGE_BYTES, 0, ceiling);
    }
    const id = store.groups.add(pages, priority, output.address, sizeBytes, ceiling);
    if (id === NO_GROUP) return false;
    for (const index of pages) store.putGrouped(index, id, store.slots.meta(index) & IDLE);
    return true;
  }
}
