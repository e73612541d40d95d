import { resolveCodecName } from '../../codec/registry.js';
import { ErrnoError } from '../../linux/errno.js';
import { PAGE_BYTES } from '../../linux/memory.js';
import type { Pacer } from '../pacer.js';
import type { StartedDevice } from '../started-device.js';
import { MAX_GROUP_PAGES } from '../store/group-table.js';
import type { PageStore } from '../store/page-store.js';
import { isHuge, isOfType, LargestFirst, type PageType, scanResident } from '../store/scan.js';
import { INCOMPRESSIBLE, Kind, kindOf, priorityOf } from '../store/slot.js';
import type { Recompression, Recompressor } from './recompressor.js';

export interface RecompressRequest {
  readonly type?: Exclude<PageType, 'incompressible'>;
  readonly thresholdBytes?: number;
  readonly maxPages?: number;
  readonly algorithm?: string;
  readonly priority?: number;
  /** Compress up to this many neighbours, 2 to 16, as one unit. */
  readonly groupPages?: number;
}

/** Checks a request, and says how its pages are to be recompressed. */
export function planRecompression(
  { store, recompressor }: StartedDevice,
  request: RecompressRequest,
): Recompression {
  const { algorithm, priority, groupPages, thresholdBytes } = request;
  if (groupPages !== undefined && !(groupPages >= 2 && groupPages <= MAX_GROUP_PAGES)) {
    throw new ErrnoError('EINVAL', `group must be 2 to ${MAX_GROUP_PAGES}, not ${groupPages}`);
  }
  if (thresholdBytes !== undefined && thresholdBytes >= PAGE_BYTES) {
    throw new ErrnoError('EINVAL', `threshold must be under ${PAGE_BYTES} bytes, not ${thresholdBytes}`);
  }
  if (recompressor.secondaries.length === 0) {
    throw new ErrnoError('EINVAL', 'there is no secondary algorithm; write recomp_algorithm before disksize');
  }
  const priorities = recompressor.secondaries.filter(
    (candidate) =>
      (priority === undefined || candidate === priority) &&
      (algorithm === undefined || store.codec(candidate).spec.name === resolveCodecName(algorithm)),
  );
  if (priorities.length === 0) {
    const wanted = [algorithm, priority === undefined ? undefined : `priority ${priority}`].filter(Boolean);
    throw new ErrnoError('EINVAL', `no secondary algorithm matches ${wanted.join(' with ')}`);
  }
  // As in the kernel, mem_limit does not apply: a full pool is just when recompression is needed.
  return { priorities, thresholdBytes: thresholdBytes || Infinity, ceilingBytes: Infinity };
}

type Filter = (index: number, meta: number) => boolean;

async function recompressSingly(
  { store, claims, recompressor }: StartedDevice,
  matches: Filter,
  maxPages: number,
  how: Recompression,
  pacer: Pacer,
): Promise<void> {
  const lastPriority = Math.max(...how.priorities);
  const wants: Filter = (index, meta) => awaitsSecondary(meta, lastPriority) && matches(index, meta);
  const queue = new LargestFirst(store.counters.storedPages);
  try {
    await scanResident(store, pacer, (index, meta) => {
      if (wants(index, meta)) queue.add(index, store.shareBytes(index, meta));
    });
    const total = Math.min(maxPages, queue.size);
    for (let done = 0; done < total; await pacer.pace()) {
      const pages = queue.take(Math.min(recompressor.pagesPerStep, total - done));
      await claims.step(() => {
        const stillWanted = pages.filter((index) => wants(index, store.slots.meta(index)));
        return recompressor.recompressEach(stillWanted, how);
      });
      pacer.report((done += pages.length), total);
    }
  } finally {
    queue.dispose();
  }
}

/** Windows start at multiples of their size, so that grouping again meets whole earlier groups. */
async function recompressInGroups(
  { store, claims, recompressor }: StartedDevice,
  matches: Filter,
  { maxPages = Infinity, groupPages = MAX_GROUP_PAGES }: RecompressRequest,
  how: Recompression,
  pacer: Pacer,
): Promise<void> {
  const { slots } = store;
  const total = store.counters.residentPages;
  let [seen, leftPages] = [0, maxPages];
  for (let from = 0; leftPages > 0; await pacer.pace()) {
    const next = slots.nextMarked(from, slots.pageCount);
    if (next === slots.pageCount) break;
    const firstPage = next - (next % groupPages);
    const endPage = (from = firstPage + groupPages);
    seen += groupablePages(store, firstPage, endPage, () => true).length;
    await claims.step(async () => {
      const pages = groupablePages(store, firstPage, endPage, matches).slice(0, leftPages);
      if (pages.length === 0 || recompressor.areOneIntactGroup(pages, how.priorities[0])) return;
      leftPages -= pages.length;
      await recompressWindow(store, recompressor, pages, how);
    });
    pacer.report(seen, total);
  }
  pacer.report(total, total);
}

/** The `recompress` attribute. */
export function recompress(
  started: StartedDevice,
  request: RecompressRequest,
  how: Recompression,
  pacer: Pacer,
): Promise<void> {
  const { store } = started;
  const startMs = store.environment.clock.nowMs();
  const matches: Filter = (index, meta) =>
    isOfType(meta, request.type) &&
    store.slots.accessedAtMs(index) <= startMs &&
    store.shareBytes(index, meta) >= (request.thresholdBytes ?? 0);
  return request.groupPages === undefined
    ? recompressSingly(started, matches, request.maxPages ?? Infinity, how, pacer)
    : recompressInGroups(started, matches, request, how, pacer);
}

/** The pages from `firstPage` up to `endPage` that could join a group and that `wants` accepts. */
export function groupablePages(
  store: PageStore,
  firstPage: number,
  endPage: number,
  wants: (index: number, meta: number) => boolean,
): number[] {
  const pages: number[] = [];
  for (let index = firstPage; index < Math.min(endPage, store.slots.pageCount); index++) {
    const meta = store.slots.meta(index);
    const hopeless = isHuge(meta) && (meta & INCOMPRESSIBLE) !== 0;
    if (store.isResident(index, meta) && !hopeless && wants(index, meta)) pages.push(index);
  }
  return pages;
}

/** Whether a page is stored by itself, and a secondary up to `lastPriority` has yet to try it. */
export function awaitsSecondary(meta: number, lastPriority: number): boolean {
  return kindOf(meta) === Kind.pooled && (meta & INCOMPRESSIBLE) === 0 && priorityOf(meta) < lastPriority;
}

/** Groups neighbouring pages, or recompresses them singly where a group gains nothing. Returns how many shrank. */
export async function recompressWindow(
  store: PageStore,
  recompressor: Recompressor,
  pages: readonly number[],
  how: Recompression,
): Promise<number> {
  const alone = pages.length === 1 && kindOf(store.slots.meta(pages[0])) === Kind.pooled;
  const result = alone ? 'noGain' : await recompressor.group(pages, how);
  if (result !== 'noGain') return result === 'recompressed' ? pages.length : 0;
  const lastPriority = Math.max(...how.priorities);
  return recompressor.recompressEach(
    pages.filter((index) => awaitsSecondary(store.slots.meta(index), lastPriority)),
    how,
  );
}
