import { isMainThread } from 'node:worker_threads';
import koffi from 'koffi';
import { ErrnoError } from './errno.js';
import { libc } from './libc.js';

/** A virtual address. User addresses fit a double exactly, and unlike a Buffer they cross threads for free. */
export type Address = number;

/** The unit that devices store. The host's own page may be larger. */
export const PAGE_BYTES = 4096;

/** Anything larger takes several regions: some of Node 20's Buffer methods silently do nothing from 2 GiB on. */
export const MAX_REGION_BYTES = 2 ** 30;

const PROT_READ_WRITE = 0x3;
const MAP_PRIVATE_ANONYMOUS_NORESERVE = 0x2 | 0x20 | 0x4000;
const MAP_FIXED = 0x10;
const MADV_DONTNEED = 4;
const MADV_DONTFORK = 10;
const MADV_NOHUGEPAGE = 15;
const MADV_POPULATE_WRITE = 23;

const mmap = libc.func('intptr_t mmap(uintptr_t, size_t, int, int, int, long)') as (
  address: Address,
  sizeBytes: number,
  protection: number,
  flags: number,
  fd: number,
  offset: number,
) => number;
const munmap = libc.func('int munmap(uintptr_t, size_t)') as (address: Address, sizeBytes: number) => number;
const madvise = libc.func('int madvise(uintptr_t, size_t, int)') as (
  address: Address,
  sizeBytes: number,
  advice: number,
) => number;

export const hostPageBytes = (libc.func('int getpagesize()') as () => number)();

export function roundUpToHostPage(sizeBytes: number): number {
  return Math.ceil(sizeBytes / hostPageBytes) * hostPageBytes;
}

/** The two ranges may overlap. */
export const copyMemory = libc.func('void memmove(uintptr_t, uintptr_t, size_t)') as (
  target: Address,
  source: Address,
  sizeBytes: number,
) => void;

export const fillMemory = libc.func('void memset(uintptr_t, int, size_t)') as (
  target: Address,
  byte: number,
  sizeBytes: number,
) => void;

/** Zero when the two ranges hold the same bytes. */
export const compareMemory = libc.func('int memcmp(uintptr_t, uintptr_t, size_t)') as (
  left: Address,
  right: Address,
  sizeBytes: number,
) => number;

/** Sizes by address, on a thread that can end before the process does. */
const mappingsOfThread = isMainThread ? undefined : new Map<Address, number>();

/** A thread's last act: nothing is collected when it ends, so its regions would stay for good. */
export function unmapRegionsOfThread(): void {
  for (const [address, sizeBytes] of mappingsOfThread ?? []) munmap(address, sizeBytes);
  mappingsOfThread?.clear();
}

// A mapping outlives every view of it, so that a stale view reads zeros instead of ending the process.
const unmapWhenCollected = new FinalizationRegistry<[Address, number]>(([address, sizeBytes]) => {
  if (mappingsOfThread?.delete(address) ?? true) munmap(address, sizeBytes);
});

function mapAnonymous(address: Address, sizeBytes: number, extraFlags: number): Address {
  const flags = MAP_PRIVATE_ANONYMOUS_NORESERVE | extraFlags;
  const mapped = mmap(address, sizeBytes, PROT_READ_WRITE, flags, -1, 0);
  if (mapped === -1) throw new ErrnoError('ENOMEM', `cannot map ${sizeBytes} bytes of address space`);
  // One touched byte would otherwise cost 2 MiB on hosts where transparent huge pages are always on.
  madvise(mapped, sizeBytes, MADV_NOHUGEPAGE);
  // Starting a program would otherwise copy the pool's page tables, and write-protect every page of it.
  madvise(mapped, sizeBytes, MADV_DONTFORK);
  return mapped;
}

/**
 * Zeroed, page-aligned memory outside the V8 heap, which costs nothing until it is touched.
 * `address` is valid only while the region or a view of it is reachable: keep the region, not just the number.
 */
export class Region {
  readonly address: Address;
  readonly sizeBytes: number;
  readonly buffer: ArrayBuffer;
  readonly bytes: Buffer;

  constructor(sizeBytes: number) {
    if (!(sizeBytes > 0 && sizeBytes <= MAX_REGION_BYTES)) {
      throw new RangeError(`a region holds 1 to ${MAX_REGION_BYTES} bytes, not ${sizeBytes}`);
    }
    this.sizeBytes = sizeBytes;
    this.address = mapAnonymous(0, sizeBytes, 0);
    this.buffer = koffi.view(BigInt(this.address), sizeBytes);
    this.bytes = Buffer.from(this.buffer);
    unmapWhenCollected.register(this.buffer, [this.address, sizeBytes]);
    mappingsOfThread?.set(this.address, sizeBytes);
  }

  /** Gives the whole host pages in a range back to the host. All of the range reads as zeros afterwards. */
  release(offset: number, sizeBytes: number): void {
    const end = offset + sizeBytes;
    const wholeStart = Math.min(end, roundUpToHostPage(offset));
    // What follows the region in its last page is nobody's.
    const wholeEnd = end === this.sizeBytes ? end : Math.max(wholeStart, end - (end % hostPageBytes));
    if (wholeStart > offset) this.bytes.fill(0, offset, wholeStart);
    if (wholeEnd < end) this.bytes.fill(0, wholeEnd, end);
    if (wholeEnd === wholeStart) return;
    const refused = madvise(this.address + wholeStart, wholeEnd - wholeStart, MADV_DONTNEED) !== 0;
    if (refused) this.bytes.fill(0, wholeStart, wholeEnd);
  }

  /** Gives everything back, page tables included. The region stays usable and reads as zeros. */
  releaseAll(): void {
    mapAnonymous(this.address, this.sizeBytes, MAP_FIXED);
  }

  /** Faults a range in with one system call. Only a hint: kernels before 5.14 fault on first touch instead. */
  populate(offset: number, sizeBytes: number): void {
    const slack = offset % hostPageBytes;
    madvise(this.address + offset - slack, sizeBytes + slack, MADV_POPULATE_WRITE);
  }
}
