import type { Address } from '../linux/memory.js';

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
