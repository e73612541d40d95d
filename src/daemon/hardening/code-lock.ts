import { readFileSync } from 'node:fs';
import { failureOf, libc } from '../../linux/libc.js';
import type { Address } from '../../linux/memory.js';

const MLOCK_ONFAULT = 1;

/** Only Node's own executable has larger parts. Most of those is never used: ICU's tables, OpenSSL, debuggers. */
const MAX_EAGER_BYTES = 4 * 1024 * 1024;

const mlock2 = libc.func('int mlock2(uintptr_t, size_t, unsigned int)') as (
  address: Address,
  sizeBytes: number,
  flags: number,
) => number;

export interface FileMapping {
  readonly address: Address;
  readonly sizeBytes: number;
  readonly executable: boolean;
}

/** The readable, private file mappings in the text of /proc/PID/maps: the program and its libraries. */
export function parseFileMappings(maps: string): FileMapping[] {
  return [...maps.matchAll(/^([\da-f]+)-([\da-f]+) r.(.)p \S+ \S+ [1-9]\d* +\//gm)].map(
    ([, start, end, x]) => ({
      address: parseInt(start, 16),
      sizeBytes: parseInt(end, 16) - parseInt(start, 16),
      executable: x === 'x',
    }),
  );
}

/**
 * Keeps code in memory, where a host under pressure would drop it and have to read it back before each reply.
 * `mlockall` is no way to do that: V8 aborts when it cannot give locked heap pages back.
 */
export function lockFileMappings(): void {
  for (const { address, sizeBytes, executable } of parseFileMappings(
    readFileSync('/proc/self/maps', 'utf8'),
  )) {
    const eager = executable || sizeBytes <= MAX_EAGER_BYTES;
    if (mlock2(address, sizeBytes, eager ? 0 : MLOCK_ONFAULT) !== 0) throw failureOf('mlock');
  }
}
