import { type Address, copyMemory, PAGE_BYTES, Region } from '../linux/memory.js';
import { type Codec, MAX_INPUT_BYTES } from './codec.js';
import { createCodec } from './registry.js';

/**
 * A reversible rewriting that makes pages compress better, as an index into FILTER_NAMES. It takes each page by
 * itself, so that a read undoes it for one page and not for the whole group.
 */
export type Filter = number;

export const NO_FILTER: Filter = 0;

const PAGE_WORDS = PAGE_BYTES / 4;
const AREA_BITS = 12;
/** One page in this many is tried with every filter. Trying all would gain 1% for twice the time. */
const PAGES_PER_SAMPLE = 4;

// Every transform rewrites `before` into `after`.
const scratch = new Region(2 * PAGE_BYTES);
const before = new Int32Array(scratch.buffer, 0, PAGE_WORDS);
const after = new Int32Array(scratch.buffer, PAGE_BYTES, PAGE_WORDS);
/** The latest word that pointed into each area, by a hash of the area. */
const latestInArea = new Int32Array(2 ** AREA_BITS);

/** The first byte of every number, then the second of every number, and so on. */
function transpose(numberBytes: number, undoing: boolean): void {
  const { bytes } = scratch;
  for (let byte = 0, inPlane = 0; byte < numberBytes; byte++) {
    for (let inNumber = byte; inNumber < PAGE_BYTES; inNumber += numberBytes, inPlane++) {
      if (undoing) bytes[PAGE_BYTES + inNumber] = bytes[inPlane];
      else bytes[PAGE_BYTES + inPlane] = bytes[inNumber];
    }
  }
}

/**
 * A word's low bits become its distance from the latest word with the same high bits, its area. Those stay as they
 * are, and so tell which word that was. Area 0 is small numbers, which are better left alone.
 */
function delta(lowBits: number, undoing: boolean): void {
  const lowMask = (1 << lowBits) - 1;
  latestInArea.fill(0);
  for (let at = 0; at < PAGE_WORDS; at++) {
    const word = (after[at] = before[at]);
    const area = word >>> lowBits;
    if (area === 0) continue;
    const entry = Math.imul(area, 0x9e3779b1) >>> (32 - AREA_BITS);
    const low = undoing ? word + latestInArea[entry] : word - latestInArea[entry];
    after[at] = (word & ~lowMask) | (low & lowMask);
    latestInArea[entry] = undoing ? low : word;
  }
}

/**
 * Groups record a position in this list. Transposing is for arrays of numbers, whose high bytes repeat. Deltas are
 * for heaps, where the pointers of like objects all differ, but by the same steps.
 */
const TRANSFORMS: readonly { readonly name: string; readonly run: (undoing: boolean) => void }[] = [
  { name: 'none', run: () => after.set(before) },
  { name: 'transpose4', run: (undoing) => transpose(4, undoing) },
  { name: 'transpose8', run: (undoing) => transpose(8, undoing) },
  { name: 'delta12', run: (undoing) => delta(12, undoing) },
  { name: 'delta16', run: (undoing) => delta(16, undoing) },
];

export const FILTER_NAMES = TRANSFORMS.map(({ name }) => name);

function rewritePage(filter: Filter, undoing: boolean, page: Address, target: Address): void {
  copyMemory(scratch.address, page, PAGE_BYTES);
  TRANSFORMS[filter].run(undoing);
  copyMemory(target, scratch.address + PAGE_BYTES, PAGE_BYTES);
}

export function applyFilter(filter: Filter, page: Address, target: Address): void {
  rewritePage(filter, false, page, target);
}

export function undoFilter(filter: Filter, page: Address, target: Address): void {
  rewritePage(filter, true, page, target);
}

export interface Compressed {
  /** As from `Codec.compress`. */
  readonly sizeBytes: number;
  readonly filter: Filter;
}

const filtered = new Region(MAX_INPUT_BYTES);
let quickZstd: Codec | undefined;

/** As `Codec.compress`, for whole pages, after the filter that suits them best. `algorithm` is the codec's name. */
export function compressFiltered(
  codec: Codec,
  algorithm: string,
  source: Address,
  sourceBytes: number,
  target: Address,
): Compressed {
  const pages = sourceBytes / PAGE_BYTES;
  const compressSome = (count: number, filter: Filter, compressor: Codec): number => {
    for (let item = 0; item < count; item++) {
      const page = Math.floor(((item + 0.5) * pages) / count);
      applyFilter(filter, source + page * PAGE_BYTES, filtered.address + item * PAGE_BYTES);
    }
    return compressor.compress(filtered.address, count * PAGE_BYTES, target);
  };
  // zstd ranks the filters alike at every level, and its first is several times as fast as its ninth.
  const judge = algorithm === 'zstd' ? (quickZstd ??= createCodec({ name: 'zstd', level: 1 })) : codec;
  const sizes = TRANSFORMS.map((_, filter) =>
    compressSome(Math.ceil(pages / PAGES_PER_SAMPLE), filter, judge),
  );
  const filter = sizes.indexOf(Math.min(...sizes));
  return { sizeBytes: compressSome(pages, filter, codec), filter };
}

/** Gives back the memory that `compressFiltered` took on this thread. */
export function trimFilters(): void {
  filtered.releaseAll();
  quickZstd?.dispose();
  quickZstd = undefined;
}
