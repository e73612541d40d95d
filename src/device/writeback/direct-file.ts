import { type FileHandle, realpath, statfs, unlink } from 'node:fs/promises';
import koffi from 'koffi';
import { errnoCodeOf, ErrnoError, messageOf } from '../../linux/errno.js';
import { allocateFile, isMarkedNoCopyOnWrite, markNoCopyOnWrite } from '../../linux/files.js';
import { type Address, PAGE_BYTES, Region } from '../../linux/memory.js';
import type { BackingFile } from './backing-store.js';
import { markerBlock, MAX_RESERVED_BLOCKS, reservedBlocksOf } from './signatures.js';
import { isSameStore, statIfPresent } from './store-guards.js';

const ZERO_FILL_BLOCKS = 256;
const BTRFS_SUPER_MAGIC = 0x9123683e;

export interface OpenedStore {
  readonly path: string;
  readonly handle: FileHandle;
  /** A temporary file is one that uzram created, in this run or in one that was killed. */
  readonly kind: 'device' | 'file' | 'temporary';
  /** Zero for a file whose size is ours to choose. */
  readonly sizeBytes: number;
}

function viewOf(address: Address, blocks: number): Uint8Array {
  return new Uint8Array(koffi.view(BigInt(address), blocks * PAGE_BYTES));
}

/** A store that is open for direct I/O, held exclusively, and known to be free for our use. */
export class DirectFile implements BackingFile {
  readonly path: string;
  blockCount: number;
  private prepared = false;
  private closing: Promise<void> | undefined;

  constructor(private readonly store: OpenedStore) {
    this.path = store.path;
    this.blockCount = Math.floor(store.sizeBytes / PAGE_BYTES);
  }

  get reservedBlocks(): readonly number[] {
    return reservedBlocksOf(this.blockCount);
  }

  async prepare(diskSizeBytes: number): Promise<void> {
    const { handle, kind, sizeBytes } = this.store;
    const sizedByUs = sizeBytes === 0;
    const blockCount = sizedByUs
      ? Math.ceil(diskSizeBytes / PAGE_BYTES) + MAX_RESERVED_BLOCKS
      : this.blockCount;
    try {
      if (kind !== 'device') {
        await this.makePrivate();
        if (sizedByUs) await handle.truncate(0);
        await this.preallocate(blockCount);
      }
      await this.mark(blockCount);
    } catch (error) {
      if (sizedByUs) {
        this.blockCount = 0;
        await handle.truncate(0).catch(() => undefined);
      }
      const message = `cannot prepare the backing store ${this.path}: ${messageOf(error)}`;
      throw new ErrnoError(errnoCodeOf(error) ?? 'EIO', message);
    }
    this.blockCount = blockCount;
    this.prepared = true;
  }

  private async makePrivate(): Promise<void> {
    const { handle } = this.store;
    if ((await handle.stat()).mode & 0o077) await handle.chmod(0o600);
  }

  private async preallocate(blockCount: number): Promise<void> {
    const { handle } = this.store;
    // A fallocate that fails has first taken all the room that there was, from every other program.
    const neededBytes = blockCount * PAGE_BYTES - (await handle.stat()).blocks * 512;
    const { bavail, blocks, bsize, type } = await statfs(`/proc/self/fd/${handle.fd}`);
    if (blocks > 0 && neededBytes > bavail * bsize) {
      throw new ErrnoError(
        'ENOSPC',
        `it needs ${neededBytes} more bytes, and its file system has ${bavail * bsize} free; ` +
          'give it a smaller file of your own, made with truncate -s',
      );
    }
    if (type === BTRFS_SUPER_MAGIC) await this.stopCopyOnWrite();
    try {
      await allocateFile(handle.fd, blockCount * PAGE_BYTES);
    } catch (error) {
      if (errnoCodeOf(error) !== 'ENOTSUP') throw error;
      const zeros = new Region(ZERO_FILL_BLOCKS * PAGE_BYTES);
      for (let block = 0; block < blockCount; block += ZERO_FILL_BLOCKS) {
        await this.writeBytes(block, zeros.bytes.subarray(0, (blockCount - block) * PAGE_BYTES));
      }
    }
  }

  /** With it, rewriting a block needs new room and much memory, just when the host may have neither. */
  private async stopCopyOnWrite(): Promise<void> {
    const { handle, sizeBytes } = this.store;
    if (await isMarkedNoCopyOnWrite(handle.fd)) return;
    await handle.truncate(0);
    // Btrfs on a zoned disk refuses, and the store still works there.
    await markNoCopyOnWrite(handle.fd).catch(() => undefined);
    await handle.truncate(sizeBytes);
  }

  /** The marker is on the disk before any page is, so that the store is known as ours after a power cut too. */
  private async mark(blockCount: number): Promise<void> {
    const { bytes } = new Region(PAGE_BYTES);
    for (const block of reservedBlocksOf(blockCount)) if (block > 0) await this.writeBytes(block, bytes);
    markerBlock(this.store.kind === 'temporary').copy(bytes);
    await this.writeBytes(0, bytes);
    await this.store.handle.datasync();
  }

  async read(firstBlock: number, blocks: number, target: Address): Promise<void> {
    this.checkRange(firstBlock, blocks);
    const bytes = viewOf(target, blocks);
    const { bytesRead } = await this.store.handle.read(bytes, 0, bytes.length, firstBlock * PAGE_BYTES);
    if (bytesRead < bytes.length)
      throw new ErrnoError('EIO', `${this.path} has been cut short at block ${firstBlock}`);
  }

  async write(firstBlock: number, blocks: number, source: Address): Promise<void> {
    this.checkRange(firstBlock, blocks);
    await this.writeBytes(firstBlock, viewOf(source, blocks));
  }

  private async writeBytes(firstBlock: number, bytes: Uint8Array): Promise<void> {
    const { bytesWritten } = await this.store.handle.write(bytes, 0, bytes.length, firstBlock * PAGE_BYTES);
    if (bytesWritten < bytes.length) {
      throw new ErrnoError(
        'EIO',
        `${this.path} took ${bytesWritten} of ${bytes.length} bytes at block ${firstBlock}`,
      );
    }
  }

  private checkRange(firstBlock: number, blocks: number): void {
    if (firstBlock >= 0 && blocks > 0 && firstBlock + blocks <= this.blockCount) return;
    throw new ErrnoError('ERANGE', `${blocks} blocks from ${firstBlock} are not within ${this.path}`);
  }

  close(): Promise<void> {
    // A file system that has turned read-only must not stop a reset.
    const discarded = (): Promise<void> => this.discardContents().catch(() => undefined);
    return (this.closing ??= discarded().then(() => this.store.handle.close()));
  }

  /** What was other programs' memory must not stay behind in a file. */
  private async discardContents(): Promise<void> {
    const { handle, kind, sizeBytes } = this.store;
    if (kind === 'file' && this.prepared) {
      await handle.truncate(0);
      await handle.truncate(sizeBytes);
    } else if (kind === 'temporary') {
      await handle.truncate(0);
      const stillOurs = isSameStore(await handle.stat({ bigint: true }), await statIfPresent(this.path));
      if (stillOurs) await unlink(await realpath(this.path));
    }
  }
}
