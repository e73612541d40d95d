import { closeSync, openSync } from 'node:fs';
import { readKernelFile, sizeField } from './kernel-files.js';
import { libc } from './libc.js';
import { type Address, Region } from './memory.js';

/** Counted in these, any host's memory is a small integer, which V8 handles without allocating. */
export const CHUNK_BYTES = 2 ** 16;

/** Where `struct sysinfo` has free bytes on a 64-bit little-endian host, in 16-bit words. */
const FREE_BYTES_WORD = 20;

const sysinfo = libc.func('int sysinfo(uintptr_t)') as (address: Address) => number;
const answer = new Region(128);
const words = new Uint16Array(answer.buffer);

/** MemFree, by one system call that allocates nothing, and so works when there is none left. */
export function freeMemoryChunks(): number {
  sysinfo(answer.address);
  return words[FREE_BYTES_WORD + 1] | (words[FREE_BYTES_WORD + 2] << 16);
}

export function freeMemoryBytes(): number {
  return freeMemoryChunks() * CHUNK_BYTES;
}

export const pread = libc.func('intptr_t pread(int, uintptr_t, size_t, int64_t)') as (
  fd: number,
  to: Address,
  bytes: number,
  offset: number,
) => number;
const CMA_FIELD = Buffer.from('CmaFree:');
const MEMINFO_BYTES = 4096;
const [SPACE, ZERO, NINE] = Buffer.from(' 09');

/**
 * The contiguous memory area, which some boards make large. Its free pages count in MemFree, and programs and the pool
 * can have them. The kernel's own allocations, such as socket buffers and page tables, cannot.
 */
export class Cma {
  readonly totalBytes: number;
  private readonly text = new Region(MEMINFO_BYTES);
  private readonly fd: number | undefined;

  constructor(memoryInfoPath = '/proc/meminfo') {
    this.totalBytes = sizeField(readKernelFile(memoryInfoPath), 'CmaTotal');
    this.fd = this.totalBytes > 0 ? openSync(memoryInfoPath, 'r') : undefined;
    // The kernel gives an open file its buffer at the first read.
    this.freeChunks();
  }

  /** Like `freeMemoryChunks`, it allocates nothing. */
  freeChunks(): number {
    if (this.fd === undefined) return 0;
    const { address, bytes } = this.text;
    const length = pread(this.fd, address, MEMINFO_BYTES, 0);
    let at = 0;
    for (let matched = 0; at < length && matched < CMA_FIELD.length; at++)
      matched = bytes[at] === CMA_FIELD[matched] ? matched + 1 : 0;
    while (at < length && bytes[at] === SPACE) at++;
    let kib = 0;
    for (; at < length && bytes[at] >= ZERO && bytes[at] <= NINE; at++) kib = kib * 10 + bytes[at] - ZERO;
    return kib >> 6;
  }

  close(): void {
    if (this.fd !== undefined) closeSync(this.fd);
  }
}
