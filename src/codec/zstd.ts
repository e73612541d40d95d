import { createRequire } from 'node:module';
import type * as Zstd from 'zstd-napi/binding.js';
import { type Address, copyMemory, PAGE_BYTES, Region } from '../linux/memory.js';
import { type Algorithm, type Codec, type CodecSpec, MAX_INPUT_BYTES, outputBoundBytes } from './codec.js';

const DEFAULT_LEVEL = 3;
/** Covers the largest input, and a whole dictionary before it. From 17 on, high levels would split blocks. */
const WINDOW_LOG = 16;

// A frame starts with the magic number, a byte of flags, the window's size and its first block's header.
const WINDOW_OFFSET = 5;
const BLOCK_HEADER_OFFSET = 6;
const BLOCK_HEADER_BYTES = 3;
const CONTENT_OFFSET = BLOCK_HEADER_OFFSET + BLOCK_HEADER_BYTES;
const SKIPPABLE_HEADER_BYTES = 8;

/** The library frees working memory that has been far too large for more than 128 frames in a row. */
const FRAMES_TO_SHRINK = 130;

/** The binding frees a context only when it is collected, which may be never, so a thread uses its old ones again. */
const spareContexts: [Zstd.CCtx, Zstd.DCtx][] = [];

function lastCompressedBlockHeader(contentBytes: number): number {
  return (contentBytes << 3) | 0b101;
}

/**
 * Stores only the content of a frame's one block: the nine bytes before it follow from its size, and would cost
 * nearly 1% of the pool. An input that does not shrink is stored as it is, and is known by its size.
 */
class ZstdCodec implements Codec {
  // The binding takes typed arrays, not addresses, so data passes through these.
  private readonly plain = new Region(MAX_INPUT_BYTES);
  private readonly frame = new Region(outputBoundBytes(MAX_INPUT_BYTES));
  private readonly pageViews = Array.from({ length: MAX_INPUT_BYTES / PAGE_BYTES + 1 }, (_, pages) =>
    this.plain.bytes.subarray(0, pages * PAGE_BYTES),
  );
  private readonly frameFields = new DataView(this.frame.buffer);
  private readonly compressor: Zstd.CCtx;
  private readonly decompressor: Zstd.DCtx;
  private disposed = false;
  private readonly frameMagic: number;
  private readonly skippableMagic: number;

  constructor(
    private readonly binding: typeof Zstd,
    { level = DEFAULT_LEVEL, dictionary }: CodecSpec,
  ) {
    const { CParameter } = binding;
    this.frameMagic = binding.MAGICNUMBER;
    this.skippableMagic = binding.MAGIC_SKIPPABLE_START;
    [this.compressor, this.decompressor] = spareContexts.pop() ?? [new binding.CCtx(), new binding.DCtx()];
    this.compressor.setParameter(CParameter.compressionLevel, level);
    this.compressor.setParameter(CParameter.windowLog, WINDOW_LOG);
    for (const flag of [CParameter.contentSizeFlag, CParameter.checksumFlag, CParameter.dictIDFlag]) {
      this.compressor.setParameter(flag, 0);
    }
    if (dictionary) this.loadDictionary(dictionary);
  }

  /** Each context digests the dictionary once and keeps it. The compressor does so at its first use. */
  private loadDictionary(dictionary: Uint8Array): void {
    try {
      this.decompressor.loadDictionary(dictionary);
      this.compressor.loadDictionary(dictionary);
      this.compressor.compress2(this.frame.bytes, this.pageViews[1]);
    } catch (cause) {
      this.dispose();
      // The library reports every failure to load a dictionary as a lack of memory.
      throw new Error('the dictionary is damaged', { cause });
    }
  }

  compress(source: Address, sourceBytes: number, target: Address): number {
    copyMemory(this.plain.address, source, sourceBytes);
    const input =
      sourceBytes % PAGE_BYTES === 0
        ? this.pageViews[sourceBytes / PAGE_BYTES]
        : this.plain.bytes.subarray(0, sourceBytes);
    let contentBytes: number;
    try {
      contentBytes = this.compressor.compress2(this.frame.bytes, input) - CONTENT_OFFSET;
    } catch {
      return 0;
    }
    const header = this.frameFields.getUint32(BLOCK_HEADER_OFFSET, true) & 0xffffff;
    if (contentBytes < sourceBytes && header === lastCompressedBlockHeader(contentBytes)) {
      copyMemory(target, this.frame.address + CONTENT_OFFSET, contentBytes);
      return contentBytes;
    }
    copyMemory(target, source, sourceBytes);
    return sourceBytes;
  }

  decompress(source: Address, sourceBytes: number, target: Address, targetBytes: number): boolean {
    if (sourceBytes > targetBytes) return false;
    if (sourceBytes === targetBytes) {
      copyMemory(target, source, targetBytes);
      return true;
    }
    this.rebuildFrame(source, sourceBytes);
    try {
      if (this.decompressor.decompress(this.plain.bytes, this.frame.bytes) !== targetBytes) return false;
    } catch {
      return false;
    }
    copyMemory(target, this.plain.address, targetBytes);
    return true;
  }

  private rebuildFrame(content: Address, contentBytes: number): void {
    const fields = this.frameFields;
    fields.setUint32(0, this.frameMagic, true);
    fields.setUint8(WINDOW_OFFSET - 1, 0);
    fields.setUint8(WINDOW_OFFSET, (WINDOW_LOG - 10) << 3);
    fields.setUint32(BLOCK_HEADER_OFFSET, lastCompressedBlockHeader(contentBytes), true);
    copyMemory(this.frame.address + CONTENT_OFFSET, content, contentBytes);
    // A skippable frame covers the rest of the buffer, so that no view has to be made for this length.
    const end = CONTENT_OFFSET + contentBytes;
    fields.setUint32(end, this.skippableMagic, true);
    fields.setUint32(end + 4, this.frame.sizeBytes - end - SKIPPABLE_HEADER_BYTES, true);
  }

  dispose(): void {
    if (this.disposed) return;
    this.disposed = true;
    const { compressor, decompressor } = this;
    // This frees the dictionaries too.
    for (const context of [compressor, decompressor])
      context.reset(this.binding.ResetDirective.sessionAndParameters);
    for (let frame = 0; frame < FRAMES_TO_SHRINK; frame++)
      compressor.compress2(this.frame.bytes, this.pageViews[0]);
    spareContexts.push([compressor, decompressor]);
    this.plain.releaseAll();
    this.frame.releaseAll();
  }
}

export const zstd: Algorithm = {
  name: 'zstd',
  load() {
    const binding = createRequire(import.meta.url)('zstd-napi/binding.js') as typeof Zstd;
    return {
      library: 'zstd-napi',
      lowestLevel: binding.minCLevel(),
      highestLevel: binding.maxCLevel(),
      create: (spec) => new ZstdCodec(binding, spec),
    };
  },
};
