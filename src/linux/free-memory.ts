import { libc } from './libc.js';
import { type Address, Region } from './memory.js';

// Indexes of `struct sysinfo`, in 32-bit words, on a 64-bit little-endian host. Sizes are in bytes there.
const FREE_LOW = 10;
const FREE_HIGH = 11;

const sysinfo = libc.func('int sysinfo(uintptr_t)') as (address: Address) => number;
const answer = new Region(128);
const words = new Uint32Array(answer.buffer);

/** MemFree, by one system call that allocates nothing, and so works when there is none left. */
export function freeMemoryBytes(): number {
  sysinfo(answer.address);
  return words[FREE_HIGH] * 2 ** 32 + words[FREE_LOW];
}
