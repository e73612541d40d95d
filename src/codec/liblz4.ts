import koffi from 'koffi';
import { type Address, copyMemory, Region } from '../linux/memory.js';
import { bindFunctions, type Bound, type Codec, outputBoundBytes, pinDictionary } from './codec.js';

const WINDOW_BYTES = 65536;

const PROTOTYPES = {
  compress: 'int LZ4_compress_fast(uintptr_t, uintptr_t, int, int, int)',
  decompress: 'int LZ4_decompress_safe(uintptr_t, uintptr_t, int, int)',
  decompressWithDictionary:
    'int LZ4_decompress_safe_usingDict(uintptr_t, uintptr_t, int, int, uintptr_t, int)',
  streamBytes: 'int LZ4_sizeofState()',
  loadDictionary: 'int LZ4_loadDict(uintptr_t, uintptr_t, int)',
  continueStream: 'int LZ4_compress_fast_continue(uintptr_t, uintptr_t, uintptr_t, int, int, int)',
  hcStreamBytes: 'int LZ4_sizeofStateHC()',
  hcInitStream: 'void LZ4_initStreamHC(uintptr_t, size_t)',
  hcResetStream: 'void LZ4_resetStreamHC_fast(uintptr_t, int)',
  hcLoadDictionary: 'int LZ4_loadDictHC(uintptr_t, uintptr_t, int)',
  hcContinueStream: 'int LZ4_compress_HC_continue(uintptr_t, uintptr_t, uintptr_t, int, int)',
};

export type Liblz4 = Bound<typeof PROTOTYPES>;

/** The system's liblz4, 1.9 or later. Throws if there is none. */
export function loadLiblz4(): Liblz4 {
  return bindFunctions(koffi.load('liblz4.so.1'), PROTOTYPES);
}

/** What differs between lz4's streams and lz4hc's. */
export interface StreamKind {
  readonly sizeBytes: number;
  index(stream: Address, dictionary: Address, dictionaryBytes: number): void;
  compress(stream: Address, source: Address, target: Address, sourceBytes: number, roomBytes: number): number;
}

/**
 * Indexes the dictionary once, and starts each input from a copy of that stream. The calls that would attach
 * it without a copy are not exported by the shared library before 1.10.
 */
export function createDictionaryCodec(lz4: Liblz4, kind: StreamKind, content: Uint8Array): Codec {
  const dictionary = pinDictionary(content, WINDOW_BYTES);
  const indexed = new Region(kind.sizeBytes);
  const working = new Region(kind.sizeBytes);
  kind.index(indexed.address, dictionary.address, dictionary.sizeBytes);
  return {
    compress(source, sourceBytes, target) {
      copyMemory(working.address, indexed.address, kind.sizeBytes);
      return kind.compress(working.address, source, target, sourceBytes, outputBoundBytes(sourceBytes));
    },
    decompress(source, sourceBytes, target, targetBytes) {
      const { address, sizeBytes } = dictionary;
      return (
        lz4.decompressWithDictionary(source, target, sourceBytes, targetBytes, address, sizeBytes) ===
        targetBytes
      );
    },
    dispose() {
      for (const region of [dictionary, indexed, working]) region.releaseAll();
    },
  };
}

export function plainDecompressor({ decompress }: Liblz4): Codec['decompress'] {
  return (source, sourceBytes, target, targetBytes) =>
    decompress(source, target, sourceBytes, targetBytes) === targetBytes;
}
