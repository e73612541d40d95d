import type { Codec, CodecSpec } from './codec.js';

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
