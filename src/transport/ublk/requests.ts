import { constants } from 'node:os';
import { type BlockDevice, type Operation, Outcome, Transfers } from '../../device/block-device.js';
import { SECTOR_BYTES } from '../../linux/kernel-files.js';
import type { Address } from '../../linux/memory.js';
import { DeviceRequests } from '../device-requests.js';

/** `struct ublksrv_io_desc`, in 32-bit words: the operation and its flags, the sectors, and the first of them. */
export const DESCRIPTOR_WORDS = 6;

const Op = { read: 0, write: 1, flush: 2, discard: 3, writeZeroes: 5 } as const;
const FLAG_NO_UNMAP = 1 << 15;
const { EIO, ENOSPC, EOPNOTSUPP } = constants.errno;

/** What the requests have of their queue. Each tag has a descriptor, a buffer, and one request at a time. */
export interface Tags {
  readonly descriptors: Int32Array;
  readonly bufferBytes: number;
  readonly addresses: Float64Array;
  /** `result` is a count of bytes, or a negative errno. */
  answer(tag: number, result: number): void;
  /** A request has gone to the slow path. */
  onParked(): void;
  reportFault(error: unknown): void;
}

/** Turns a queue's descriptors into device calls and answers. */
export class Requests {
  count = 0;
  private readonly requests: DeviceRequests;
  private readonly deviceBytes: number;
  private readonly transfers = new Transfers();
  private readonly tagsOfRun = new Uint16Array(this.transfers.outcomes.length);
  private readonly parked = new Set<Promise<void>>();

  constructor(
    private readonly tags: Tags,
    private readonly device: BlockDevice,
  ) {
    this.deviceBytes = device.sizeBytes;
    this.requests = new DeviceRequests(device, (error) => tags.reportFault(error));
  }

  get waitingCount(): number {
    return this.requests.waitingCount;
  }

  /** Resolves once the requests that are on the slow path now have been answered. */
  async settle(): Promise<void> {
    await Promise.all(this.parked);
  }

  /** The kernel promises no order among requests that are under way together, so each sort makes one run. */
  serve(arrived: Uint16Array, count: number): void {
    this.count += count;
    this.gather('read', arrived, count);
    this.gather('write', arrived, count);
    for (let index = 0; index < count; index++) {
      const tag = arrived[index];
      const flags = this.tags.descriptors[tag * DESCRIPTOR_WORDS];
      if ((flags & 0xff) > Op.write) this.serveAlone(tag, flags);
    }
  }

  private gather(operation: 'read' | 'write', arrived: Uint16Array, count: number): void {
    const { transfers, tags } = this;
    const op = operation === 'read' ? Op.read : Op.write;
    for (let index = 0; index < count; index++) {
      const tag = arrived[index];
      if ((tags.descriptors[tag * DESCRIPTOR_WORDS] & 0xff) !== op) continue;
      const offset = this.offsetOf(tag);
      const length = this.lengthOf(tag);
      if (length === 0 || length > tags.bufferBytes || length > this.deviceBytes - offset) {
        tags.answer(tag, -EIO);
        continue;
      }
      this.tagsOfRun[transfers.count] = tag;
      transfers.add(offset, length, tags.addresses[tag]);
      if (transfers.count === this.tagsOfRun.length) this.execute(operation);
    }
    if (transfers.count > 0) this.execute(operation);
  }

  private execute(operation: 'read' | 'write'): void {
    const { transfers } = this;
    this.requests.run(operation, transfers);
    for (let index = 0; index < transfers.count; index++) {
      const tag = this.tagsOfRun[index];
      const outcome = transfers.outcomes[index] as Outcome;
      if (outcome === Outcome.deferred) this.park(tag, operation, transfers.addresses[index]);
      else this.answer(tag, outcome, transfers.lengths[index]);
    }
    transfers.count = 0;
  }

  private serveAlone(tag: number, flags: number): void {
    const op = flags & 0xff;
    if (op === Op.flush) {
      this.device.flush();
      return this.tags.answer(tag, 0);
    }
    if (op !== Op.discard && op !== Op.writeZeroes) return this.tags.answer(tag, -EOPNOTSUPP);
    const offset = this.offsetOf(tag);
    const length = this.lengthOf(tag);
    if (length === 0 || length > this.deviceBytes - offset) return this.tags.answer(tag, -EIO);
    const zeroing = flags & FLAG_NO_UNMAP ? 'zeroAllocated' : 'zero';
    const operation = op === Op.discard ? 'discard' : zeroing;
    const outcome = this.requests.clear(operation, offset, length);
    if (outcome === Outcome.deferred) this.park(tag, operation, 0);
    else this.answer(tag, outcome, 0);
  }

  /** The tag's buffer stays the request's until it is answered, so nothing is copied. */
  private park(tag: number, operation: Operation, address: Address): void {
    const length = this.lengthOf(tag);
    const answered: Promise<void> = this.requests
      .park(operation, this.offsetOf(tag), length, address, (outcome) =>
        this.answer(tag, outcome, address === 0 ? 0 : length),
      )
      .catch((error: unknown) => this.tags.reportFault(error))
      .finally(() => this.parked.delete(answered));
    this.parked.add(answered);
    this.tags.onParked();
  }

  private answer(tag: number, outcome: Outcome, movedBytes: number): void {
    if (outcome === Outcome.done) this.tags.answer(tag, movedBytes);
    else this.tags.answer(tag, outcome === Outcome.noSpace ? -ENOSPC : -EIO);
  }

  private lengthOf(tag: number): number {
    return (this.tags.descriptors[tag * DESCRIPTOR_WORDS + 1] >>> 0) * SECTOR_BYTES;
  }

  private offsetOf(tag: number): number {
    const { descriptors } = this.tags;
    const at = tag * DESCRIPTOR_WORDS + 2;
    return ((descriptors[at] >>> 0) + (descriptors[at + 1] >>> 0) * 2 ** 32) * SECTOR_BYTES;
  }
}
