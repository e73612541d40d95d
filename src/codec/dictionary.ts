import { Region } from '../linux/memory.js';

/** Copies the end of a dictionary, which is all that a format with this window can refer to, to a fixed address. */
export function pinDictionary(dictionary: Uint8Array, windowBytes: number): Region {
  const tail = dictionary.subarray(-windowBytes);
  const region = new Region(tail.length);
  region.bytes.set(tail);
  return region;
}
