import type { Address } from '../../linux/memory.js';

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
