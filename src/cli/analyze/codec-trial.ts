import { type Codec, outputBoundBytes } from '../../codec/codec.js';
import { createCodec } from '../../codec/registry.js';
import { type Address, PAGE_BYTES, Region } from '../../linux/memory.js';
import { threadTimeMs } from '../../linux/thread-time.js';
import { BATCH_PAGES } from './page-source.js';

const SLOT_BYTES = outputBoundBytes(PAGE_BYTES);

/** Runs one codec over batches of pages. What it keeps of them has a fixed size. */
export class CodecTrial {
  readonly name: string;
  /** How many pages came to each size. Those that did not shrink count as 4096. */
  readonly pagesBySize = new Float64Array(PAGE_BYTES + 1);
  compressMs = 0;
  decompressMs = 0;

  private readonly codec: Codec;
  private readonly compressed = new Region(BATCH_PAGES * SLOT_BYTES);
  private readonly restored = new Region(PAGE_BYTES);
  private readonly sizes = new Int32Array(BATCH_PAGES);

  constructor(name: string) {
    this.name = name;
    this.codec = createCodec({ name });
    // Keeps page faults out of the first batch's time.
    this.compressed.populate(0, this.compressed.sizeBytes);
  }

  add(pages: readonly Address[]): void {
    const { codec, sizes } = this;
    const slotOf = (page: number): Address => this.compressed.address + page * SLOT_BYTES;
    const startedMs = threadTimeMs();
    for (let page = 0; page < pages.length; page++) {
      sizes[page] = Math.min(PAGE_BYTES, codec.compress(pages[page], PAGE_BYTES, slotOf(page)) || PAGE_BYTES);
    }
    const compressedMs = threadTimeMs();
    for (let page = 0; page < pages.length; page++) {
      this.pagesBySize[sizes[page]]++;
      if (sizes[page] === PAGE_BYTES) continue;
      if (!codec.decompress(slotOf(page), sizes[page], this.restored.address, PAGE_BYTES)) {
        throw new Error(`${this.name} cannot decompress its own output`);
      }
    }
    this.compressMs += compressedMs - startedMs;
    this.decompressMs += threadTimeMs() - compressedMs;
  }

  dispose(): void {
    this.codec.dispose();
  }
}
