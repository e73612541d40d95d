import { crc32 } from 'node:zlib';
import { messageOf } from '../../linux/errno.js';
import { type Address, PAGE_BYTES, type Region } from '../../linux/memory.js';
import type { Counters } from '../store/counters.js';
import { MAX_BACKING_BYTES } from '../store/slot.js';
import { SharedBuffers } from '../turns.js';
import { BlockMap } from './block-map.js';

/** An open, exclusively held block device or file, in blocks of 4096 bytes. Its I/O runs on other threads. */
export interface BackingFile {
  readonly path: string;
  /** Zero for a new or empty regular file, until `prepare`. */
  readonly blockCount: number;
  /** Blocks that must never hold pages, block 0 among them. */
  readonly reservedBlocks: readonly number[];
  /** Called when the device gets its size: gives an empty file that much room, and preallocates any file. */
  prepare(diskSizeBytes: number): Promise<void>;
  /** Both take page-aligned memory, and reject on an error or a short transfer. */
  read(firstBlock: number, blocks: number, target: Address): Promise<void>;
  write(firstBlock: number, blocks: number, source: Address): Promise<void>;
  close(): Promise<void>;
}

const READ_BUFFERS = 8;
const READ_BUFFER_BLOCKS = 32;

/** A page or a group on the backing store. It may share blocks with others, and may cross their borders. */
export interface BackedObject {
  readonly position: number;
  readonly sizeBytes: number;
  /** Kept in memory, where a change to the store cannot reach it. */
  readonly checksum: number;
}

interface Span<Item> {
  readonly firstBlock: number;
  endBlock: number;
  readonly items: Item[];
}

const firstBlockOf = (position: number): number => Math.floor(position / PAGE_BYTES);
const endBlockOf = (position: number, sizeBytes: number): number =>
  Math.ceil((position + sizeBytes) / PAGE_BYTES);

export function checksumOf(region: Region, address: Address, sizeBytes: number): number {
  return crc32(new Uint8Array(region.buffer, address - region.address, sizeBytes)) | 0;
}

/** Joins objects in touching blocks, so that one read fetches them all. */
function spansOf<Item extends BackedObject>(items: readonly Item[]): Span<Item>[] {
  const spans: Span<Item>[] = [];
  for (const item of items.toSorted((left, right) => left.position - right.position)) {
    const firstBlock = firstBlockOf(item.position);
    const endBlock = endBlockOf(item.position, item.sizeBytes);
    const span = spans.at(-1);
    if (span && firstBlock <= span.endBlock && endBlock - span.firstBlock <= READ_BUFFER_BLOCKS) {
      span.endBlock = endBlock;
      span.items.push(item);
    } else {
      spans.push({ firstBlock, endBlock, items: [item] });
    }
  }
  return spans;
}

/** The space on a backing file, and checked reads from it. */
export class BackingStore {
  readonly blocks: BlockMap;
  liveBytes = 0;
  private readonly readBuffers = new SharedBuffers(READ_BUFFERS, READ_BUFFER_BLOCKS * PAGE_BYTES);

  constructor(
    readonly file: BackingFile,
    private readonly counters: Counters,
    private readonly onFault: (message: string) => void,
    hostPageBytes: number,
  ) {
    const blockCount = Math.min(file.blockCount, MAX_BACKING_BYTES / PAGE_BYTES);
    this.blocks = new BlockMap(blockCount, file.reservedBlocks, hostPageBytes);
  }

  /** The rest of the blocks that are in use. */
  get deadBytes(): number {
    return Math.max(0, this.blocks.usedBlocks * PAGE_BYTES - this.liveBytes);
  }

  retain(position: number, sizeBytes: number): void {
    this.liveBytes += sizeBytes;
    this.blocks.retain(firstBlockOf(position), endBlockOf(position, sizeBytes));
  }

  release(position: number, sizeBytes: number): void {
    this.liveBytes -= sizeBytes;
    this.blocks.release(firstBlockOf(position), endBlockOf(position, sizeBytes));
  }

  /** Hands each object that arrives intact to `use`. True if all did, and `use` accepted them all. */
  async load<Item extends BackedObject>(
    items: readonly Item[],
    use: (item: Item, bytes: Address) => boolean,
  ): Promise<boolean> {
    // An object may be freed while it is being read, and its blocks must not be written again until then.
    for (const item of items) this.retain(item.position, item.sizeBytes);
    const loaded = await Promise.all(
      spansOf(items).map((span) => this.readBuffers.use((buffer) => this.loadSpan(span, buffer, use))),
    );
    for (const item of items) this.release(item.position, item.sizeBytes);
    return loaded.every(Boolean);
  }

  trim(): void {
    this.readBuffers.trim();
  }

  private async loadSpan<Item extends BackedObject>(
    { firstBlock, endBlock, items }: Span<Item>,
    buffer: Address,
    use: (item: Item, bytes: Address) => boolean,
  ): Promise<boolean> {
    try {
      this.counters.backingReads += endBlock - firstBlock;
      await this.file.read(firstBlock, endBlock - firstBlock, buffer);
      return items.every((item) => {
        const bytes = buffer + item.position - firstBlock * PAGE_BYTES;
        if (checksumOf(this.readBuffers.region, bytes, item.sizeBytes) === item.checksum) {
          return use(item, bytes);
        }
        throw new Error(`the data at byte ${item.position} has changed since it was written`);
      });
    } catch (error) {
      this.onFault(`cannot read back from ${this.file.path}: ${messageOf(error)}`);
      return false;
    }
  }
}
