import koffi from 'koffi';
import { ErrnoError } from '../linux/errno.js';
import { type Address, Region } from '../linux/memory.js';
import {
  type Algorithm,
  bindFunctions,
  type Bound,
  type Codec,
  type CodecSpec,
  outputBoundBytes,
  pinDictionary,
} from './codec.js';

const DEFAULT_LEVEL = -1;
const WINDOW_BITS = 15;
const MEMORY_LEVEL = 8;
const Z_OK = 0;
const Z_STREAM_END = 1;
const Z_FINISH = 4;
const Z_DEFLATED = 8;
const Z_DEFAULT_STRATEGY = 0;

// z_stream on a 64-bit little-endian host, in 32-bit words.
const STREAM_BYTES = 112;
const NEXT_IN = 0;
const AVAIL_IN = 2;
const NEXT_OUT = 6;
const AVAIL_OUT = 8;

const PROTOTYPES = {
  version: 'uintptr_t zlibVersion()',
  deflateInit: 'int deflateInit2_(uintptr_t, int, int, int, int, int, uintptr_t, int)',
  deflateSetDictionary: 'int deflateSetDictionary(uintptr_t, uintptr_t, unsigned int)',
  deflateCopy: 'int deflateCopy(uintptr_t, uintptr_t)',
  deflateReset: 'int deflateReset(uintptr_t)',
  deflate: 'int deflate(uintptr_t, int)',
  deflateEnd: 'int deflateEnd(uintptr_t)',
  inflateInit: 'int inflateInit2_(uintptr_t, int, uintptr_t, int)',
  inflateSetDictionary: 'int inflateSetDictionary(uintptr_t, uintptr_t, unsigned int)',
  inflateReset: 'int inflateReset(uintptr_t)',
  inflate: 'int inflate(uintptr_t, int)',
  inflateEnd: 'int inflateEnd(uintptr_t)',
};
type Zlib = Bound<typeof PROTOTYPES>;

class Stream extends Region {
  readonly words = new Uint32Array(this.buffer);

  constructor() {
    super(STREAM_BYTES);
  }

  aim(source: Address, sourceBytes: number, target: Address, roomBytes: number): void {
    const { words } = this;
    words[NEXT_IN] = source;
    words[NEXT_IN + 1] = source / 2 ** 32;
    words[AVAIL_IN] = sourceBytes;
    words[NEXT_OUT] = target;
    words[NEXT_OUT + 1] = target / 2 ** 32;
    words[AVAIL_OUT] = roomBytes;
  }
}

/** Raw deflate: a negative window size leaves out zlib's header and checksum. */
class DeflateCodec implements Codec {
  private readonly deflater = new Stream();
  private readonly inflater = new Stream();
  /** The dictionary, and a stream that has indexed it, of which each input gets a copy. */
  private readonly preset: { dictionary: Region; indexed: Stream } | undefined;

  constructor(
    private readonly zlib: Zlib,
    { level = DEFAULT_LEVEL, dictionary }: CodecSpec,
  ) {
    this.preset = dictionary && {
      dictionary: pinDictionary(dictionary, 2 ** WINDOW_BITS),
      indexed: new Stream(),
    };
    const { address } = this.preset?.indexed ?? this.deflater;
    const settings = [level, Z_DEFLATED, -WINDOW_BITS, MEMORY_LEVEL, Z_DEFAULT_STRATEGY];
    if (
      zlib.deflateInit(address, ...settings, zlib.version(), STREAM_BYTES) !== Z_OK ||
      zlib.inflateInit(this.inflater.address, -WINDOW_BITS, zlib.version(), STREAM_BYTES) !== Z_OK
    ) {
      this.dispose();
      throw new ErrnoError('ENOMEM', 'zlib cannot allocate its working memory');
    }
    if (this.preset) {
      zlib.deflateSetDictionary(address, this.preset.dictionary.address, this.preset.dictionary.sizeBytes);
    }
  }

  compress(source: Address, sourceBytes: number, target: Address): number {
    const { zlib, deflater, preset } = this;
    if (preset) {
      zlib.deflateEnd(deflater.address);
      if (zlib.deflateCopy(deflater.address, preset.indexed.address) !== Z_OK) {
        // A failed copy may still point at the original's state, which must not be freed through it.
        deflater.words.fill(0);
        return 0;
      }
    } else {
      zlib.deflateReset(deflater.address);
    }
    const roomBytes = outputBoundBytes(sourceBytes);
    deflater.aim(source, sourceBytes, target, roomBytes);
    return zlib.deflate(deflater.address, Z_FINISH) === Z_STREAM_END
      ? roomBytes - deflater.words[AVAIL_OUT]
      : 0;
  }

  decompress(source: Address, sourceBytes: number, target: Address, targetBytes: number): boolean {
    const { zlib, inflater, preset } = this;
    zlib.inflateReset(inflater.address);
    if (preset)
      zlib.inflateSetDictionary(inflater.address, preset.dictionary.address, preset.dictionary.sizeBytes);
    inflater.aim(source, sourceBytes, target, targetBytes);
    const ended = zlib.inflate(inflater.address, Z_FINISH) === Z_STREAM_END;
    return ended && inflater.words[AVAIL_OUT] === 0 && inflater.words[AVAIL_IN] === 0;
  }

  dispose(): void {
    this.zlib.deflateEnd(this.deflater.address);
    this.zlib.inflateEnd(this.inflater.address);
    if (this.preset) this.zlib.deflateEnd(this.preset.indexed.address);
    for (const region of [this.deflater, this.inflater, this.preset?.indexed, this.preset?.dictionary])
      region?.releaseAll();
  }
}

/** Node's own zlib comes first: beside it, a second one would have some of its calls bound to Node's. */
function loadZlib(): Zlib {
  try {
    return bindFunctions(koffi.load(null), PROTOTYPES);
  } catch {
    return bindFunctions(koffi.load('libz.so.1'), PROTOTYPES);
  }
}

export const deflate: Algorithm = {
  name: 'deflate',
  load() {
    const zlib = loadZlib();
    return {
      library: 'zlib',
      lowestLevel: -1,
      highestLevel: 9,
      create: (spec) => new DeflateCodec(zlib, spec),
    };
  },
};
