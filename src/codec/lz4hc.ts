import { Region } from '../linux/memory.js';
import type { Algorithm } from './algorithm.js';
import { type Codec, type CodecSpec, outputBoundBytes } from './codec.js';
import {
  type Liblz4,
  type StreamKind,
  createDictionaryCodec,
  loadLiblz4,
  plainDecompressor,
} from './liblz4.js';

const DEFAULT_LEVEL = 9;

function create(library: Liblz4, { level = DEFAULT_LEVEL, dictionary }: CodecSpec): Codec {
  const sizeBytes = library.hcStreamBytes();
  if (dictionary) {
    const kind: StreamKind = {
      sizeBytes,
      index(stream, address, dictionaryBytes) {
        library.hcInitStream(stream, sizeBytes);
        library.hcResetStream(stream, level);
        library.hcLoadDictionary(stream, address, dictionaryBytes);
      },
      compress: library.hcContinueStream,
    };
    return createDictionaryCodec(library, kind, dictionary);
  }
  const stream = new Region(sizeBytes);
  library.hcInitStream(stream.address, sizeBytes);
  return {
    compress(source, sourceBytes, target) {
      // The one-shot call would clear 256 KiB of tables for each page.
      library.hcResetStream(stream.address, level);
      return library.hcContinueStream(
        stream.address,
        source,
        target,
        sourceBytes,
        outputBoundBytes(sourceBytes),
      );
    },
    decompress: plainDecompressor(library),
    dispose: () => stream.releaseAll(),
  };
}

export const lz4hc: Algorithm = {
  name: 'lz4hc',
  requiredPackage: 'liblz4-1',
  load() {
    const library = loadLiblz4();
    return { library: 'liblz4', lowestLevel: 1, highestLevel: 12, create: (spec) => create(library, spec) };
  },
};
