import type koffi from 'koffi';
import { type Address, Region } from '../linux/memory.js';

/** The largest input of a codec: a group of 16 pages. */
export const MAX_INPUT_BYTES = 65536;

/** Room that no codec's output for `inputBytes` exceeds. lzo cannot be told where its output ends. */
export function outputBoundBytes(inputBytes: number): number {
  return inputBytes + (inputBytes >> 4) + 256;
}

/** Everything needed to make the same codec again on another thread. */
export interface CodecSpec {
  readonly name: string;
  readonly level?: number;
  /** A codec keeps a copy of its own. */
  readonly dictionary?: Uint8Array;
}

/** One algorithm with its level, dictionary and working memory. It belongs to the thread that made it. */
export interface Codec {
  /** `target` has room for `outputBoundBytes(sourceBytes)`. Returns the compressed size, or 0 on failure. */
  compress(source: Address, sourceBytes: number, target: Address): number;
  /** True if exactly `targetBytes` came out. Never writes past them, and never throws on damaged input. */
  decompress(source: Address, sourceBytes: number, target: Address, targetBytes: number): boolean;
  /** Gives the working memory back. */
  dispose(): void;
}

/** The library behind an algorithm, once it has been found. */
export interface Implementation {
  /** For people, such as `liblz4`. */
  readonly library: string;
  readonly lowestLevel: number;
  readonly highestLevel: number;
  /** The level is in range, and a dictionary is not empty. */
  create(spec: CodecSpec): Codec;
}

/** One entry of the registry. */
export interface Algorithm {
  readonly name: string;
  readonly aliases?: readonly string[];
  /** The Debian package that it cannot work without. An algorithm with none is listed without being loaded. */
  readonly requiredPackage?: string;
  /** Loads the library. Throws if it is absent. */
  load(): Implementation;
}

/** C functions by our names for them. Every argument and result is a size, a status or an address. */
export type Bound<Prototypes> = Readonly<Record<keyof Prototypes, (...values: number[]) => number>>;

/** Throws if the library lacks one of the functions. */
export function bindFunctions<Prototypes extends Record<string, string>>(
  library: ReturnType<typeof koffi.load>,
  prototypes: Prototypes,
): Bound<Prototypes> {
  const functions = Object.entries(prototypes).map(([name, prototype]) => [name, library.func(prototype)]);
  return Object.fromEntries(functions) as Bound<Prototypes>;
}

/** Copies the end of a dictionary, which is all that a format with this window can refer to, to a fixed address. */
export function pinDictionary(dictionary: Uint8Array, windowBytes: number): Region {
  const tail = dictionary.subarray(-windowBytes);
  const region = new Region(tail.length);
  region.bytes.set(tail);
  return region;
}
