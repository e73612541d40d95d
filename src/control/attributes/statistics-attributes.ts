import type { Device } from '../../device/device.js';
import type { DeviceStats, PageState } from '../../device/stats.js';
import type { TrafficStats } from '../../device/store/counters.js';
import { SECTOR_BYTES } from '../../linux/kernel-files.js';
import { PAGE_BYTES } from '../../linux/memory.js';
import { invalid } from '../values.js';
import { type Attribute, columns, line } from './attribute.js';

const PAGES_PER_PIECE = 256;
const PAGE_LINE_BYTES = 40;
/** The longest table has a row of under 100 bytes for each of 512 lists. */
const MAX_CLASSES_BYTES = 64 * 1024;

function trafficColumns({ requests, bytes, busyMs }: TrafficStats): number[] {
  return [requests, 0, bytes / SECTOR_BYTES, busyMs];
}

function blockStat({ reads, writes, discards, flushes, inFlight }: DeviceStats): string {
  const busyMs = reads.busyMs + writes.busyMs + discards.busyMs;
  return columns(
    ...trafficColumns(reads),
    ...trafficColumns(writes),
    inFlight,
    busyMs,
    busyMs,
    ...trafficColumns(discards),
    flushes,
    0,
  );
}

function memoryStat(stats: DeviceStats): string {
  return columns(
    stats.originalBytes,
    stats.compressedBytes,
    stats.memoryUsedBytes,
    stats.memoryLimitBytes,
    stats.memoryPeakBytes,
    stats.tierPages.same,
    stats.compactedPages,
    stats.hugePages,
    stats.hugePagesSince,
  );
}

function pageLine(page: PageState): string {
  const seconds = String(Math.floor(page.accessedAtMs / 1000)).padStart(12);
  const microseconds = String(Math.floor((page.accessedAtMs % 1000) * 1000)).padStart(6, '0');
  const flags =
    (page.same ? 's' : '.') +
    (page.writtenBack ? 'w' : '.') +
    (page.huge ? 'h' : '.') +
    (page.idle ? 'i' : '.') +
    (page.recompressed ? 'r' : '.') +
    (page.incompressible ? 'n' : '.');
  return `${String(page.index).padStart(12)} ${seconds}.${microseconds} ${flags}\n`;
}

/** It holds only an index between pieces, so the device may change, or be reset, while it is read. */
function* blockState(device: Device): Generator<string> {
  for (let nextIndex = 0; device.initialized;) {
    let piece = '';
    for (let count = 0; count < PAGES_PER_PIECE; count++) {
      const page = device.nextPageState(nextIndex);
      if (!page) {
        yield piece;
        return;
      }
      piece += pageLine(page);
      nextIndex = page.index + 1;
    }
    yield piece;
  }
}

/** It leaves room for what clients store during the read. Some programs allocate this much, so it is no larger. */
function maxBlockStateBytes(device: Device): number {
  const storedPages = device.stats().originalBytes / PAGE_BYTES;
  const pages = device.attachedClients === 0 ? storedPages : 2 * storedPages + 2 ** 16;
  // With a size of 0, `sendfile` would not even ask, and so miss a refusal.
  return Math.max(1, pages) * PAGE_LINE_BYTES;
}

export const statisticsAttributes: readonly Attribute[] = [
  {
    name: 'mm_stat',
    summary: 'memory statistics',
    rules:
      'orig_data_size, compr_data_size, mem_used_total, mem_limit and mem_used_max in bytes; then same_pages, ' +
      'pages_compacted, huge_pages and huge_pages_since.',
    read: ({ device }) => line(memoryStat(device.stats())),
  },
  {
    name: 'io_stat',
    summary: 'failed requests and discarded pages',
    rules: 'failed_reads, failed_writes, `0`, and notify_free, the whole pages discarded.',
    read({ device }) {
      const { failedReads, failedWrites, discardedPages } = device.stats();
      return line(`${columns(failedReads, failedWrites)} 0 ${columns(discardedPages)}`);
    },
  },
  {
    name: 'bd_stat',
    summary: 'backing store statistics',
    rules: 'bd_count, bd_reads and bd_writes, in 4 KiB blocks.',
    read({ device }) {
      const { backingBlocks, backingReads, backingWrites } = device.stats();
      return line(columns(backingBlocks, backingReads, backingWrites));
    },
  },
  {
    name: 'stat',
    summary: "a block device's 17 I/O counters",
    rules: 'As in `/sys/block/*/stat`. Merges and flush time are always 0.',
    read: ({ device }) => line(blockStat(device.stats())),
  },
  {
    name: 'size',
    summary: 'size of the device in 512-byte sectors',
    rules: '0 until started.',
    read: ({ device }) => line(device.sizeBytes / SECTOR_BYTES),
  },
  {
    name: 'debug_stat',
    summary: "the kernel's debugging counters",
    rules:
      '`version: 1`, then writestall and miss_free. They count events that uzram does not have, and stay 0.',
    read: () => line('version: 1') + line(columns(0, 0)),
  },
  {
    name: 'block_state',
    summary: 'a line for each stored page',
    rules:
      'Its index, its last access in seconds since boot, and the flags `swhirn`, with a dot for each that is ' +
      'unset: same-filled, written back, huge, idle, recompressed, incompressible. EINVAL until started.',
    onDemand: true,
    maxBytes: ({ device }) => maxBlockStateBytes(device),
    read({ device }) {
      if (!device.initialized) throw invalid(`${device.name} has no size yet; write disksize first`);
      return blockState(device);
    },
  },
  {
    name: 'classes',
    summary: "the allocator's own table",
    rules: 'Its columns depend on the [allocator](allocators.md).',
    maxBytes: () => MAX_CLASSES_BYTES,
    read: ({ device }) => device.describeClasses(),
  },
];
