import type { CodecSpec } from '../codec/codec.js';
import type { BackingFile } from './backing/backing-file.js';
import type { Refusal } from './steward.js';
import type { BlockDevice } from './block-device.js';

/** Priority 0 is the primary codec, and 1 to 3 the secondaries. */
export const MAX_PRIORITY = 3;
export const MAX_GROUP_PAGES = 16;
export const MAX_DISK_BYTES = 2 ** 44;

/** How a caller follows and stops a long operation. A stopped one rejects with EINTR, and keeps what it did. */
export interface Supervision {
  readonly signal?: AbortSignal;
  readonly onProgress?: (done: number, total: number) => void;
}

export type PageType = 'idle' | 'huge' | 'huge_idle' | 'incompressible';

export interface WritebackRequest {
  /** Pages of this type anywhere on the device. */
  readonly type?: PageType;
  /** Any page in these ranges, both ends included. */
  readonly ranges?: readonly (readonly [first: number, last: number])[];
}

export interface RecompressRequest {
  readonly type?: Exclude<PageType, 'incompressible'>;
  readonly thresholdBytes?: number;
  readonly maxPages?: number;
  readonly algorithm?: string;
  readonly priority?: number;
  /** Compress up to this many neighbours, 2 to 16, as one unit. */
  readonly groupPages?: number;
}

export interface PageState {
  readonly index: number;
  /** Milliseconds since boot. */
  readonly accessedAtMs: number;
  readonly same: boolean;
  readonly writtenBack: boolean;
  readonly huge: boolean;
  readonly idle: boolean;
  readonly recompressed: boolean;
  readonly incompressible: boolean;
}

/** Where pages are: one repeated word, primary codec or raw, a secondary codec, a group, the backing store. */
export type Tier = 'same' | 'fast' | 'recompressed' | 'grouped' | 'backing';

/** Told of the range of a client's request, before that takes effect. It may be told twice. */
export type WriteListener = (offset: number, length: number) => void;

export interface TrafficStats {
  readonly requests: number;
  readonly bytes: number;
  readonly busyMs: number;
}

/** A snapshot of every counter. All are zero before the device has a size, except the limit. */
export interface DeviceStats {
  readonly originalBytes: number;
  readonly compressedBytes: number;
  readonly memoryUsedBytes: number;
  readonly memoryLimitBytes: number;
  readonly memoryPeakBytes: number;
  /** The tables of slots, groups and backing blocks, which mem_used_total leaves out. */
  readonly tableBytes: number;
  readonly compactedPages: number;
  readonly hugePages: number;
  readonly hugePagesSince: number;
  readonly failedReads: number;
  readonly failedWrites: number;
  /** The failed writes whose cause is known. */
  readonly refusedWrites: Readonly<Record<Refusal, number>>;
  readonly discardedPages: number;
  /** In blocks of 4096 bytes. */
  readonly backingBlocks: number;
  /** The blocks that can hold data. */
  readonly backingCapacityBlocks: number;
  readonly backingReads: number;
  readonly backingWrites: number;
  /** Batches that the backing store has failed to take since the last one that it took. */
  readonly failedBackingWrites: number;
  readonly groups: number;
  readonly deadGroupMembers: number;
  readonly tierPages: Readonly<Record<Tier, number>>;
  /** Pages read from each tier. */
  readonly tierReads: Readonly<Record<Tier, number>>;
  readonly reads: TrafficStats;
  readonly writes: TrafficStats;
  readonly discards: TrafficStats;
  readonly flushes: number;
  readonly inFlight: number;
}

/**
 * One zram device, as the control files see it. The rules that depend on its state or on a value's range are
 * enforced here, as ErrnoErrors with the kernel's errno; turning text into values is the caller's job.
 */
export interface Device extends BlockDevice {
  /** `zramN`. */
  readonly name: string;
  readonly initialized: boolean;
  readonly attachedClients: number;
  /** How many have ever detached. Nothing lowers it. */
  readonly departedClients: number;
  /** By priority; undefined where none is set. */
  readonly codecs: readonly (CodecSpec | undefined)[];
  readonly poolName: string;
  readonly backingPath: string | undefined;
  readonly compressedWriteback: boolean;
  readonly threadCount: number;

  memoryLimitBytes: number;
  /** The remaining budget, in blocks. */
  writebackLimit: number;
  writebackLimitEnabled: boolean;
  writebackBatchSize: number;

  // These five give EBUSY once the device has a size.
  setAlgorithm(priority: number, name: string): void;
  setAlgorithmParameters(priority: number, parameters: Omit<CodecSpec, 'name'>): void;
  setPool(name: string): void;
  setCompressedWriteback(enabled: boolean): void;
  /** Calls `open` only if the device can take a backing store; undefined removes the present one. */
  setBacking(open: (() => Promise<BackingFile>) | undefined): Promise<void>;

  setDiskSize(sizeBytes: number): Promise<void>;
  /** Stops running operations, frees everything, closes the backing store and restores every default. */
  reset(): Promise<void>;
  /** For writes and zeroing. They outlast a reset. */
  readonly writeListeners: WriteListener[];
  /** The same for reads. */
  readonly readListeners: WriteListener[];
  /**
   * Frees pages that the host is known to be done with. False, with none freed, while a request waits on one.
   * It takes no break, so give it a few thousand stored pages at most.
   */
  freePages(firstPage: number, endPage: number): boolean;

  resetMemoryPeak(): void;

  compact(supervision?: Supervision): Promise<void>;
  markIdle(ageSeconds: number | 'all', supervision?: Supervision): Promise<void>;
  writeback(request: WritebackRequest, supervision?: Supervision): Promise<void>;
  recompress(request: RecompressRequest, supervision?: Supervision): Promise<void>;

  stats(): DeviceStats;
  describeClasses(): string;
  /** The first stored page at or after `fromIndex`. */
  nextPageState(fromIndex: number): PageState | undefined;
  /** When a page was last read or written, in whole milliseconds since boot; 0 if it holds nothing. */
  accessedAtMs(index: number): number;
}
