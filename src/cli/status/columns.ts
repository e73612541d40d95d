import { CommandError, EXIT_USAGE } from '../errors.js';
import type { DeviceOverview } from './overview.js';

export interface Column {
  readonly name: string;
  readonly help: string;
  readonly kind: 'text' | 'size' | 'count';
  readonly valueOf: (device: DeviceOverview) => string | number | undefined;
}

function column(name: string, kind: Column['kind'], help: string, valueOf: Column['valueOf']): Column {
  return { name, kind, help, valueOf };
}

/** `[SWAP]` or a mount point, as zramctl shows it. */
export function mountPointOf({ nbd }: DeviceOverview): string | undefined {
  return nbd?.swaps.length ? '[SWAP]' : nbd?.mountPoints[0];
}

/** zramctl's, in the order of its --output-all, and then ours. */
export const COLUMNS: readonly Column[] = [
  column('NAME', 'text', 'device, and NBD export', ({ name }) => name),
  column('DISKSIZE', 'size', 'most data that it can hold', ({ sizeBytes }) => sizeBytes),
  column('DATA', 'size', 'data stored, uncompressed', ({ stats }) => stats.originalBytes),
  column('COMPR', 'size', 'data in memory, compressed', ({ stats }) => stats.compressedBytes),
  column('ALGORITHM', 'text', 'primary algorithm', ({ codecs }) => codecs[0]?.name),
  column('STREAMS', 'count', 'compression threads', ({ threadCount }) => threadCount),
  column(
    'ZERO-PAGES',
    'count',
    'same-filled pages, which need no memory',
    ({ stats }) => stats.tierPages.same,
  ),
  column('TOTAL', 'size', "the pool's memory, with its overhead", ({ stats }) => stats.memoryUsedBytes),
  column('MEM-LIMIT', 'size', 'limit on TOTAL, or 0', ({ stats }) => stats.memoryLimitBytes),
  column('MEM-USED', 'size', 'peak of TOTAL', ({ stats }) => stats.memoryPeakBytes),
  column('MIGRATED', 'count', 'pages that compaction has freed', ({ stats }) => stats.compactedPages),
  column('MOUNTPOINT', 'text', 'where it is mounted, or [SWAP]', mountPointOf),
  column('NBD', 'text', 'the /dev/nbdX that it is attached as', ({ nbd }) => nbd?.path),
  column('POOL', 'text', 'allocator', ({ poolName }) => poolName),
  column('WRITTEN-BACK', 'size', 'data on the backing store', ({ writtenBackBytes }) => writtenBackBytes),
  column('STALE', 'size', 'data held, but no longer in use as swap', ({ staleBytes }) => staleBytes),
];

const DEFAULT_LIST = 'NAME,ALGORITHM,DISKSIZE,DATA,COMPR,TOTAL,STREAMS,MOUNTPOINT';

/** A list with commas, in any letter case. One that starts with `+` adds to the default. */
export function parseColumns(list = DEFAULT_LIST): Column[] {
  const names = list.trim().replace(/^\+/, `${DEFAULT_LIST},`).split(',');
  return names.map((name) => {
    const found = COLUMNS.find((candidate) => candidate.name === name.trim().toUpperCase());
    if (found) return found;
    const known = COLUMNS.map((candidate) => candidate.name).join(', ');
    throw new CommandError(`unknown column "${name}"; choose from ${known}`, EXIT_USAGE);
  });
}
