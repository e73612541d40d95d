import type { Algorithm } from './algorithm.js';
import { type Codec, type CodecSpec, outputBoundBytes } from './codec.js';
import {
  type Liblz4,
  type StreamKind,
  createDictionaryCodec,
  loadLiblz4,
  plainDecompressor,
} from './liblz4.js';
import { loadLz4Napi } from './lz4-napi.js';

/** As in the kernel, the level is the acceleration: higher is faster, and compresses less. */
function create(library: Liblz4, { level: acceleration = 1, dictionary }: CodecSpec): Codec {
  if (dictionary) {
    const kind: StreamKind = {
      sizeBytes: library.streamBytes(),
      index: library.loadDictionary,
      compress: (stream, source, target, sourceBytes, roomBytes) =>
        library.continueStream(stream, source, target, sourceBytes, roomBytes, acceleration),
    };
    return createDictionaryCodec(library, kind, dictionary);
  }
  const { compress } = library;
  return {
    compress: (source, sourceBytes, target) =>
      compress(source, target, sourceBytes, outputBoundBytes(sourceBytes), acceleration),
    decompress: plainDecompressor(library),
    dispose() {},
  };
}

export const lz4: Algorithm = {
  name: 'lz4',
  load() {
    let library: Liblz4;
    try {
      library = loadLiblz4();
    } catch {
      return loadLz4Napi();
    }
    return {
      library: 'liblz4',
      lowestLevel: 1,
      highestLevel: 65537,
      create: (spec) => create(library, spec),
    };
  },
};
