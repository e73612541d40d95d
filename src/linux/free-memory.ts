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
