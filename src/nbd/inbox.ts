import { copyMemory, type Address } from '../linux/memory.js';
import { SMALL_BYTES, WORKING_BYTES, type BufferPool, type PooledBuffer } from './buffer-pool.js';

export interface Source {
  tryReceive(address: Address, sizeBytes: number): number;
}

/** The bytes that a connection has received and not yet consumed, in one piece from `start` to `end`. */
export class Inbox {
  /** Present whenever `sizeBytes` is not zero. The bytes stay put until the next receive or `rest`. */
  buffer: PooledBuffer | undefined = undefined;
  start = 0;
  private end = 0;
  private wantedBytes = 0;
  private bytesToSkip = 0;

  constructor(private readonly pool: BufferPool) {}

  get sizeBytes(): number {
    return this.end - this.start;
  }

  /** What the next message still lacks. */
  get missingBytes(): number {
    return this.wantedBytes - this.sizeBytes;
  }

  get skipping(): boolean {
    return this.bytesToSkip > 0;
  }

  /** Whether the next message has all arrived. If not, later receives make room for it. */
  has(messageBytes: number): boolean {
    this.wantedBytes = messageBytes;
    return this.end - this.start >= messageBytes;
  }

  /** Consumes bytes, including any that have yet to arrive. */
  skip(sizeBytes: number): void {
    const presentBytes = Math.min(sizeBytes, this.end - this.start);
    this.start += presentBytes;
    this.bytesToSkip = sizeBytes - presentBytes;
  }

  append(address: Address, sizeBytes: number): void {
    copyMemory(this.makeRoom(sizeBytes).address + this.end, address, sizeBytes);
    this.received(sizeBytes);
  }

  /** Returns whether anything came. */
  receiveFrom(source: Source): boolean {
    const buffer = this.makeRoom(1);
    const limit = Math.min(buffer.sizeBytes, Math.max(WORKING_BYTES, this.wantedBytes, this.end + 1));
    const sizeBytes = source.tryReceive(buffer.address + this.end, limit - this.end);
    this.received(sizeBytes);
    return sizeBytes > 0;
  }

  /** Hands the buffer to the caller, with the consumed bytes still in place, and carries on in another. */
  surrender(): PooledBuffer {
    const buffer = this.buffer!;
    this.wantedBytes = 0;
    this.moveTo(this.bufferFor(this.sizeBytes));
    return buffer;
  }

  /** Holds as little as is cheap, until more arrives. */
  rest(): void {
    const { buffer, sizeBytes } = this;
    if (buffer === undefined) return;
    if (sizeBytes === 0) {
      this.clear();
    } else if (sizeBytes <= SMALL_BYTES && buffer.nominalBytes > SMALL_BYTES) {
      this.moveTo(this.pool.take(SMALL_BYTES));
      this.pool.give(buffer);
    }
  }

  clear(): void {
    if (this.buffer !== undefined) this.pool.give(this.buffer);
    this.buffer = undefined;
    this.start = this.end = 0;
  }

  private received(sizeBytes: number): void {
    this.end += sizeBytes;
    if (this.bytesToSkip > 0) this.skip(this.bytesToSkip);
  }

  private makeRoom(extraBytes: number): PooledBuffer {
    const { buffer, sizeBytes } = this;
    // A large buffer waits for the payload to start in earnest, so that a header alone commits us to nothing.
    const messageBytes = sizeBytes > SMALL_BYTES ? this.wantedBytes : 0;
    const neededBytes = Math.max(WORKING_BYTES, messageBytes, sizeBytes + extraBytes);
    if (buffer !== undefined && neededBytes <= buffer.sizeBytes) {
      if (this.start > 0) this.moveTo(buffer);
      return buffer;
    }
    const larger = this.bufferFor(neededBytes);
    this.moveTo(larger);
    if (buffer !== undefined) this.pool.give(buffer);
    return larger;
  }

  private bufferFor(sizeBytes: number): PooledBuffer {
    // The slack holds the header of a write whose payload is a power of two, and one landing beyond it.
    const nominalBytes = sizeBytes - (sizeBytes % 4096);
    return nominalBytes <= WORKING_BYTES ? this.pool.takeWorking() : this.pool.take(nominalBytes);
  }

  private moveTo(target: PooledBuffer): void {
    const { sizeBytes } = this;
    if (sizeBytes > 0) copyMemory(target.address, this.buffer!.address + this.start, sizeBytes);
    this.buffer = target;
    this.start = 0;
    this.end = sizeBytes;
  }
}
