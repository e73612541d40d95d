import { MAX_IMMEDIATE_BYTES } from '../../device/block-device.js';
import { Region, roundUpToHostPage } from '../../linux/memory.js';
import {
  HOT_BYTES,
  LANDING_BYTES,
  LONG_BUDGET_BYTES,
  MAX_WARM_BYTES,
  READ_AHEAD_BUDGET_BYTES,
  TRIM_INTERVAL_MS,
  WORKING_BUDGET_BYTES,
} from './limits.js';

/** Each buffer holds a power of two, and this much more for headers and for a read that overshoots. */
export const SLACK_BYTES = LANDING_BYTES + 4096;

/** The size of the buffers that requests are parsed in and replies are built in. */
export const WORKING_BYTES = MAX_IMMEDIATE_BYTES;

const MIN_SIZE_CLASS = 13;
export const SMALL_BYTES = 2 ** MIN_SIZE_CLASS;

/** Beyond this many in a size class, free buffers are left to the garbage collector to unmap. */
const MAX_FREE_BUFFERS = 256;

function sizeClassOf(sizeBytes: number): number {
  return Math.max(MIN_SIZE_CLASS, 32 - Math.clz32(Math.max(1, sizeBytes) - 1));
}

const WORKING_SIZE_CLASS = sizeClassOf(WORKING_BYTES);

/** The memory behind `take(sizeBytes)`. */
export function bufferBytesFor(sizeBytes: number): number {
  return roundUpToHostPage((1 << sizeClassOf(sizeBytes)) + SLACK_BYTES);
}

export class ConnectionBuffer extends Region {
  readonly view = new DataView(this.buffer);
  /** The size without slack. */
  readonly nominalBytes: number;
  /** It is for one request over 1 MiB. */
  readonly isLong: boolean;
  /** Not used since the last trim. */
  stale = false;

  constructor(
    readonly sizeClass: number,
    readonly hot: boolean,
  ) {
    super(bufferBytesFor(1 << sizeClass));
    this.nominalBytes = 1 << sizeClass;
    this.isLong = sizeClass > WORKING_SIZE_CLASS;
  }
}

/**
 * The memory of all connections. A connection holds a buffer only while it has bytes to keep, so an idle one
 * holds none, and busy ones take turns with the same two, which stay in the CPU's cache.
 */
export class ConnectionBuffers {
  lentLongBytes = 0;
  lentWorkingBytes = 0;
  onReturn: (() => void) | undefined = undefined;
  private readonly hot = [0, 1].map(() => new ConnectionBuffer(WORKING_SIZE_CLASS, true));
  /** Free buffers by size class: those that may be resident, and those that went back to the host. */
  private readonly warm = Array.from({ length: 32 }, (): ConnectionBuffer[] => []);
  private readonly cold = Array.from({ length: 32 }, (): ConnectionBuffer[] => []);
  private warmBytes = 0;
  private trimPending = false;

  constructor() {
    for (const buffer of this.hot) buffer.populate(0, HOT_BYTES);
  }

  /** So much is lent that connections should hold as little as they can. */
  get tight(): boolean {
    return this.lentWorkingBytes > READ_AHEAD_BUDGET_BYTES;
  }

  /** A buffer of at least `sizeBytes` plus the slack. It holds whatever its last user left. */
  take(sizeBytes: number): ConnectionBuffer {
    const sizeClass = sizeClassOf(sizeBytes);
    const warm = this.warm[sizeClass].pop();
    const buffer = warm ?? this.cold[sizeClass].pop() ?? new ConnectionBuffer(sizeClass, false);
    this.countLent(buffer, buffer.sizeBytes);
    if (warm !== undefined) this.warmBytes -= warm.sizeBytes;
    else if (this.warmBytes > 0 && this.unusedBudgetBytes < 0) this.trimNow();
    return buffer;
  }

  takeWorking(): ConnectionBuffer {
    const hot = this.hot.pop();
    if (hot === undefined) return this.take(WORKING_BYTES);
    this.countLent(hot, hot.sizeBytes);
    return hot;
  }

  /** Whether `take(sizeBytes)` would give a smaller buffer than this one, and that is worth a copy. */
  shouldShrink(buffer: ConnectionBuffer, sizeBytes: number): boolean {
    return this.tight && !buffer.isLong && sizeClassOf(sizeBytes) < buffer.sizeClass;
  }

  give(buffer: ConnectionBuffer): void {
    buffer.stale = false;
    this.countLent(buffer, -buffer.sizeBytes);
    if (buffer.hot) {
      this.hot.push(buffer);
    } else if (this.warmBytes >= MAX_WARM_BYTES || buffer.sizeBytes > this.unusedBudgetBytes) {
      this.cool(buffer);
    } else {
      this.warm[buffer.sizeClass].push(buffer);
      this.warmBytes += buffer.sizeBytes;
    }
    if (!this.trimPending) this.trimLater();
    this.onReturn?.();
  }

  /** Gives free memory back without the usual wait, for when the client that needed it has left. */
  trimNow(): void {
    for (const buffer of [...this.hot, ...this.warm.flat()]) buffer.stale = true;
    this.releaseStale();
  }

  private get unusedBudgetBytes(): number {
    return (
      LONG_BUDGET_BYTES + WORKING_BUDGET_BYTES - this.lentLongBytes - this.lentWorkingBytes - this.warmBytes
    );
  }

  private countLent(buffer: ConnectionBuffer, changeBytes: number): void {
    if (buffer.isLong) this.lentLongBytes += changeBytes;
    else this.lentWorkingBytes += changeBytes;
  }

  private cool(buffer: ConnectionBuffer): void {
    buffer.release(0, buffer.sizeBytes);
    const cold = this.cold[buffer.sizeClass];
    if (cold.length < MAX_FREE_BUFFERS) cold.push(buffer);
  }

  private trimLater(): void {
    this.trimPending = true;
    setTimeout(() => {
      this.trimPending = false;
      if (this.releaseStale()) this.trimLater();
    }, TRIM_INTERVAL_MS).unref();
  }

  /** Marks the other free buffers as stale, and returns whether there were any. */
  private releaseStale(): boolean {
    let marked = false;
    for (const buffer of this.hot) {
      if (buffer.stale) buffer.release(HOT_BYTES, buffer.sizeBytes - HOT_BYTES);
      else marked = buffer.stale = true;
    }
    for (const buffers of this.warm) {
      for (const buffer of buffers.splice(0)) {
        if (buffer.stale) {
          this.warmBytes -= buffer.sizeBytes;
          this.cool(buffer);
        } else {
          marked = buffer.stale = true;
          buffers.push(buffer);
        }
      }
    }
    return marked;
  }
}
