import { Region } from '../linux/memory.js';
import { type Algorithm, type Codec, type CodecSpec, outputBoundBytes } from './codec.js';
import {
  createDictionaryCodec,
  type Liblz4,
  loadLiblz4,
  plainDecompressor,
  type StreamKind,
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

const DEFAULT_HC_LEVEL = 9;

function createHc(library: Liblz4, { level = DEFAULT_HC_LEVEL, dictionary }: CodecSpec): Codec {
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
    return { library: 'liblz4', lowestLevel: 1, highestLevel: 12, create: (spec) => createHc(library, spec) };
  },
};
