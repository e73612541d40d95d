import type { Pacer } from '../../device/pacer.js';
import type { PageStore } from '../../device/store/page-store.js';
import { scanResident } from '../../device/store/scan.js';
import { Kind, kindOf } from '../../device/store/slot.js';

/** When a stored page was last used. A group moves as one, so it is as recent as its most recent member. */
export function lastUseMs({ slots, groups }: PageStore, index: number): number {
  if (kindOf(slots.meta(index)) !== Kind.grouped) return slots.accessedAtMs(index);
  let latestMs = 0;
  for (const page of groups.livePages(slots.low(index))) {
    latestMs = Math.max(latestMs, slots.accessedAtMs(page));
  }
  return latestMs;
}

/** Whether a stored page stands for its object: it is by itself, or the first live member of its group. */
export function leadsItsObject({ slots, groups }: PageStore, index: number, meta: number): boolean {
  return kindOf(meta) !== Kind.grouped || groups.table.firstLivePage(slots.low(index)) === index;
}

const MIN_VICTIMS = 64;
const MAX_VICTIMS = 65536;
const MAX_POOL_PAGES = 512;

/** Pages to be given up in this order, unless they have been used after `cutoffMs`. */
export interface Victims {
  readonly pages: Uint32Array;
  readonly cutoffMs: number;
}

/** Keeps the oldest of the pages that it is offered: a heap with the youngest on top. */
class OldestPages {
  size = 0;
  readonly pages: Uint32Array;
  readonly times: Float64Array;

  constructor(capacity: number) {
    this.pages = new Uint32Array(capacity);
    this.times = new Float64Array(capacity);
  }

  offer(page: number, timeMs: number): void {
    const { pages, times } = this;
    if (this.size === pages.length) {
      if (timeMs < times[0]) this.sink(page, timeMs);
      return;
    }
    let at = this.size++;
    for (let parent = (at - 1) >> 1; at > 0 && times[parent] < timeMs; at = parent, parent = (at - 1) >> 1) {
      pages[at] = pages[parent];
      times[at] = times[parent];
    }
    pages[at] = page;
    times[at] = timeMs;
  }

  /** Moves the youngest to just behind the heap, so that emptying it leaves the oldest first. */
  retireYoungest(): void {
    const youngest = this.pages[0];
    const last = --this.size;
    this.sink(this.pages[last], this.times[last]);
    this.pages[last] = youngest;
  }

  private sink(page: number, timeMs: number): void {
    const { pages, times, size } = this;
    let at = 0;
    for (let child = 1; child < size; at = child, child = 2 * at + 1) {
      if (child + 1 < size && times[child + 1] > times[child]) child++;
      if (times[child] <= timeMs) break;
      pages[at] = pages[child];
      times[at] = times[child];
    }
    pages[at] = page;
    times[at] = timeMs;
  }
}

/** The least recently used quarter of the resident objects that `eligible` accepts, so that one scan lasts. */
export async function findColdest(
  store: PageStore,
  pacer: Pacer,
  eligible: (meta: number) => boolean,
): Promise<Victims> {
  const wanted = Math.floor(store.counters.residentPages / 4);
  const oldest = new OldestPages(Math.max(MIN_VICTIMS, Math.min(MAX_VICTIMS, wanted)));
  await scanResident(store, pacer, (index, meta) => {
    if (!eligible(meta) || !leadsItsObject(store, index, meta)) return;
    oldest.offer(index, lastUseMs(store, index));
  });
  const victims = { pages: oldest.pages.subarray(0, oldest.size), cutoffMs: oldest.times[0] };
  while (oldest.size > 0) {
    oldest.retireYoungest();
    if (oldest.size % 1024 === 0) await pacer.pace();
  }
  return victims;
}

/** The pages whose objects fill the pool pages that the allocator would most like to give up. */
export async function findPoolVictims(store: PageStore, pacer: Pacer, poolPages: number): Promise<Victims> {
  const { slots, groups, pool } = store;
  const handles = new Set<number>();
  // Writing takes time, so the objects are only noted here; the pool's pages fall free as they go.
  pool.shrink(Math.min(MAX_POOL_PAGES, poolPages), (handle) => (handles.add(handle), false));
  const pages: number[] = [];
  await scanResident(store, pacer, (index, meta) => {
    if (!leadsItsObject(store, index, meta)) return;
    const id = slots.low(index);
    const held =
      kindOf(meta) === Kind.pooled
        ? handles.has(slots.handle(index))
        : groups.chains
            .handles(groups.table.place(id), groups.table.sizeBytes(id))
            .some((piece) => handles.has(piece));
    if (held) pages.push(index);
  });
  return { pages: Uint32Array.from(pages), cutoffMs: Infinity };
}
