import type { Address } from '../linux/memory.js';

/** How a request ended. */
export const Outcome = {
  done: 0,
  ioError: 1,
  noSpace: 2,
  /** Nothing was done, since it would take long or has to wait. Hand the request to `enqueue`. */
  deferred: 3,
} as const;
export type Outcome = (typeof Outcome)[keyof typeof Outcome];

/** `zero` may leave a hole; `zeroAllocated` keeps the range allocated. Both are always fast. */
export type Operation = 'read' | 'write' | RangeOperation;
export type RangeOperation = 'discard' | 'zero' | 'zeroAllocated';

export const MAX_TRANSFERS = 256;

/** Reads and writes above this size are always deferred, so that they run in slices. */
export const MAX_IMMEDIATE_BYTES = 1024 * 1024;

/** A run of reads, or of writes, in arrival order. It is reused, so that a request makes no garbage. */
export class Transfers {
  count = 0;
  readonly offsets = new Float64Array(MAX_TRANSFERS);
  readonly lengths = new Uint32Array(MAX_TRANSFERS);
  readonly addresses = new Float64Array(MAX_TRANSFERS);
  readonly outcomes = new Uint8Array(MAX_TRANSFERS);

  add(offset: number, length: number, address: Address): void {
    this.offsets[this.count] = offset;
    this.lengths[this.count] = length;
    this.addresses[this.count++] = address;
  }
}

export interface Extent {
  readonly length: number;
  /** A hole reads as zeros too. */
  readonly state: 'hole' | 'zero' | 'data';
}

/**
 * What a transport needs of a disk. The caller checks that each range is inside the device and not empty.
 * Overlapping requests take effect in the order of the calls, provided that every deferred one is
 * enqueued, in order, before the next call. A finished write is visible to every client: there is no cache.
 */
export interface BlockDevice {
  /** Zero until the device has been given a size. */
  readonly sizeBytes: number;
  /** Holds the size and contents steady until `detach`, which must wait for the client's enqueued requests. */
  attach(): void;
  detach(): void;
  /** Both set each transfer's outcome before they return. */
  read(transfers: Transfers): void;
  write(transfers: Transfers): void;
  clear(operation: RangeOperation, offset: number, length: number): Outcome;
  /** The slow path. The memory at `address` must stay as it is until the promise resolves; it never rejects. */
  enqueue(operation: Operation, offset: number, length: number, address: Address): Promise<Outcome>;
  /** The extent that starts at `offset`. It may stop early, so that a call never takes long. */
  extentAt(offset: number, maxLength: number): Extent;
  /** Counts a flush. */
  flush(): void;
}

/** Told of the range of a client's request, before that takes effect. It may be told twice. */
export type RangeListener = (offset: number, length: number) => void;
