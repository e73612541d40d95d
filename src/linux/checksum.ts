import koffi from 'koffi';
import { ErrnoError } from './errno.js';
import type { Address } from './memory.js';

/** 32 bits that change when the bytes do. */
export type Checksum = (address: Address, sizeBytes: number) => number;

/** XXH3's results are fixed from this release of libxxhash on. */
const FIRST_STABLE_XXHASH = 800;

function firstThatWorks<Result>(...attempts: (() => Result)[]): Result | undefined {
  for (const attempt of attempts) {
    try {
      return attempt();
    } catch {
      continue;
    }
  }
  return undefined;
}

function loadXxh3(): Checksum | undefined {
  const library = firstThatWorks(() => koffi.load('libxxhash.so.0'));
  if (!library || Number(library.func('int XXH_versionNumber()')()) < FIRST_STABLE_XXHASH) return undefined;
  // Read as an int, the result is its low half. The first name picks the processor's widest instructions.
  const bind = (name: string) => () => library.func(`int ${name}(uintptr_t, size_t)`) as Checksum;
  return firstThatWorks(bind('XXH3_64bits_dispatch'), bind('XXH3_64bits'));
}

/** Node has zlib built in, or else links to the system's. */
function loadCrc32(): Checksum | undefined {
  const bind = (path: string | null) => () =>
    koffi.load(path).func('int crc32(long, uintptr_t, int)') as (...values: number[]) => number;
  const crc32 = firstThatWorks(bind(null), bind('libz.so.1'));
  return crc32 && ((address, sizeBytes) => crc32(0, address, sizeBytes));
}

const LOADERS = new Map([
  ['xxh3', loadXxh3],
  ['crc32', loadCrc32],
]);
const loaded = new Map<string, Checksum | undefined>();

function find(name: string): Checksum | undefined {
  if (!loaded.has(name)) loaded.set(name, LOADERS.get(name)?.());
  return loaded.get(name);
}

/** XXH3 takes a third of CRC-32's time, but needs a library. */
export function fastestChecksumName(): string {
  return find('xxh3') ? 'xxh3' : 'crc32';
}

export function loadChecksum(name: string): Checksum {
  const checksum = find(name);
  if (checksum) return checksum;
  const cause = name === 'xxh3' ? 'it needs the package libxxhash0' : 'this version does not have it';
  throw new ErrnoError('EINVAL', `the checksum ${name} is not available: ${cause}`);
}
