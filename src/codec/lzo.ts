import koffi from 'koffi';
import { Region } from '../linux/memory.js';
import {
  type Algorithm,
  bindFunctions,
  type Bound,
  type Codec,
  type CodecSpec,
  pinDictionary,
} from './codec.js';

const LZO_E_OK = 0;
const WINDOW_BYTES = 0xbfff;
/** What LZO1X-999 asks for. LZO1X-1 touches only the start of it. */
const WORK_BYTES = 14 * 16384 * 2;

const BUFFERS = 'uintptr_t, size_t, uintptr_t, uintptr_t, uintptr_t';
const PROTOTYPES = {
  compress: `int lzo1x_1_compress(${BUFFERS})`,
  compressAtLevel: `int lzo1x_999_compress_level(${BUFFERS}, uintptr_t, size_t, uintptr_t, int)`,
  decompress: `int lzo1x_decompress_safe(${BUFFERS})`,
  decompressWithDictionary: `int lzo1x_decompress_dict_safe(${BUFFERS}, uintptr_t, size_t)`,
};

/**
 * LZO1X-1, as in the kernel. Only the library's much slower LZO1X-999 has levels and dictionaries, so either
 * selects that. It has no way to keep a dictionary's index, and builds it again for each input.
 */
function create(library: Bound<typeof PROTOTYPES>, spec: CodecSpec): Codec {
  const dictionary = spec.dictionary && pinDictionary(spec.dictionary, WINDOW_BYTES);
  const level = spec.level ?? (dictionary ? 1 : undefined);
  const work = new Region(WORK_BYTES);
  // The output's size goes in and out through a size_t, whose high half stays zero.
  const size = new Region(8);
  const sizeWords = new Uint32Array(size.buffer);
  return {
    compress(source, sourceBytes, target) {
      const status =
        level === undefined
          ? library.compress(source, sourceBytes, target, size.address, work.address)
          : library.compressAtLevel(
              source,
              sourceBytes,
              target,
              size.address,
              work.address,
              dictionary?.address ?? 0,
              dictionary?.sizeBytes ?? 0,
              0,
              level,
            );
      return status === LZO_E_OK ? sizeWords[0] : 0;
    },
    decompress(source, sourceBytes, target, targetBytes) {
      sizeWords[0] = targetBytes;
      const status = dictionary
        ? library.decompressWithDictionary(
            source,
            sourceBytes,
            target,
            size.address,
            0,
            dictionary.address,
            dictionary.sizeBytes,
          )
        : library.decompress(source, sourceBytes, target, size.address, 0);
      return status === LZO_E_OK && sizeWords[0] === targetBytes;
    },
    dispose() {
      for (const region of [work, size, dictionary]) region?.releaseAll();
    },
  };
}

export const lzo: Algorithm = {
  name: 'lzo',
  // The kernel's run-length variant exists nowhere else, but it is the default in many configurations.
  aliases: ['lzo-rle'],
  requiredPackage: 'liblzo2-2',
  load() {
    const library = bindFunctions(koffi.load('liblzo2.so.2'), PROTOTYPES);
    return { library: 'liblzo2', lowestLevel: 1, highestLevel: 9, create: (spec) => create(library, spec) };
  },
};
