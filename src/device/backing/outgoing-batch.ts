import { type Address, PAGE_BYTES, type Region, fillMemory } from '../../linux/memory.js';
import { POSITION_UNIT_BYTES } from '../slot.js';
import type { BackingStore } from './backing-store.js';

/** Neighbouring blocks of the store, which go out in one write. */
export interface Run {
  readonly firstBlock: number;
  readonly address: Address;
  blocks: number;
  usedBytes: number;
  failure?: unknown;
}

export interface Placement {
  readonly run: Run;
  readonly position: number;
  /** Where the caller puts the object's bytes. */
  readonly address: Address;
}

const blocksFor = (sizeBytes: number): number => Math.ceil(sizeBytes / PAGE_BYTES);

/** Lays objects end to end in free blocks, and writes those blocks. It holds them until `release`. */
export class OutgoingBatch {
  blocks = 0;
  private readonly runs: Run[] = [];

  constructor(
    private readonly backing: BackingStore,
    private readonly buffer: Region,
  ) {}

  /** Undefined if the store has no room, or the batch would grow past `maxBlocks`. */
  place(sizeBytes: number, maxBlocks: number): Placement | undefined {
    const { blocks } = this.backing;
    // A raw page gets a block of its own, so that reading it takes one block and not two.
    const alignment = sizeBytes === PAGE_BYTES ? PAGE_BYTES : POSITION_UNIT_BYTES;
    let run = this.runs.at(-1);
    if (run) {
      const offset = Math.ceil(run.usedBytes / alignment) * alignment;
      const extraBlocks = blocksFor(offset + sizeBytes) - run.blocks;
      if (this.blocks + extraBlocks > maxBlocks) return undefined;
      if (blocks.takeAt(run.firstBlock + run.blocks, extraBlocks)) {
        return this.extend(run, extraBlocks, offset, sizeBytes);
      }
    }
    if (this.blocks + blocksFor(sizeBytes) > maxBlocks) return undefined;
    const firstBlock = blocks.take(blocksFor(sizeBytes));
    if (firstBlock < 0) return undefined;
    run = { firstBlock, address: this.buffer.address + this.blocks * PAGE_BYTES, blocks: 0, usedBytes: 0 };
    this.runs.push(run);
    return this.extend(run, blocksFor(sizeBytes), 0, sizeBytes);
  }

  /** Never rejects: a run that could not be written gets a `failure`. */
  async write(): Promise<readonly Run[]> {
    await Promise.all(
      this.runs.map((run) =>
        this.backing.file
          .write(run.firstBlock, run.blocks, run.address)
          .catch((error: unknown) => void (run.failure = error ?? 'unknown error')),
      ),
    );
    return this.runs;
  }

  release(): void {
    for (const run of this.runs) this.backing.blocks.release(run.firstBlock, run.firstBlock + run.blocks);
  }

  private extend(run: Run, extraBlocks: number, offset: number, sizeBytes: number): Placement {
    // Gaps would otherwise carry pieces of earlier batches to the disk.
    fillMemory(run.address + run.blocks * PAGE_BYTES, 0, extraBlocks * PAGE_BYTES);
    run.blocks += extraBlocks;
    this.blocks += extraBlocks;
    run.usedBytes = offset + sizeBytes;
    return { run, position: run.firstBlock * PAGE_BYTES + offset, address: run.address + offset };
  }
}
