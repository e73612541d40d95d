import { join } from 'node:path';
import { readKernelFile, sizeField } from '../../linux/kernel-files.js';
import { hostPageBytes } from '../../linux/memory.js';

/** With more than this share of its memory available, a host can do without swap. */
const EXHAUSTED_SHARE = 0.02;

/** A host that has no memory left, at one moment. The counts run from boot. */
export interface Exhaustion {
  readonly kills: number;
  /** Swapped in and out. */
  readonly swappedBytes: number;
  /** Parts of files that had to be read again after the kernel had dropped them. */
  readonly rereadBytes: number;
  readonly fileCacheBytes: number;
  /** What programs other than the daemon have in memory and could swap out. */
  readonly swappableBytes: number;
}

/** Undefined while the host has memory available. */
export function readExhaustion(root: string): Exhaustion | undefined {
  const read = (path: string): string => readKernelFile(join(root, 'proc', path)) ?? '';
  const memoryInfo = read('meminfo');
  const size = (name: string): number => sizeField(memoryInfo, name);
  if (size('MemAvailable') >= size('MemTotal') * EXHAUSTED_SHARE) return undefined;
  const events = read('vmstat');
  const count = (name: string): number => Number(new RegExp(`^${name} (\\d+)`, 'm').exec(events)?.[1] ?? 0);
  return {
    kills: count('oom_kill'),
    swappedBytes: (count('pswpin') + count('pswpout')) * hostPageBytes,
    rereadBytes: count('workingset_refault_file') * hostPageBytes,
    fileCacheBytes: size('Active(file)') + size('Inactive(file)'),
    swappableBytes: size('Active(anon)') + size('Inactive(anon)') - sizeField(read('self/status'), 'RssAnon'),
  };
}
