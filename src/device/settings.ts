import type { CodecSpec } from '../codec/codec.js';
import { DEFAULT_CODEC } from '../codec/registry.js';
import type { CompressionThreads } from '../codec/threads/compression-threads.js';
import type { Clock } from '../linux/clock.js';
import { DEFAULT_POOL } from '../pool/registry.js';
import type { Refusal } from './policy-hooks.js';
import type { BackingFile } from './writeback/backing-store.js';

/** Priority 0 is the primary codec, and 1 to 3 the secondaries. */
export const MAX_PRIORITY = 3;
export const MAX_DISK_BYTES = 2 ** 44;

/** What a device shares with the rest of the daemon. */
export interface DeviceEnvironment {
  readonly threads: CompressionThreads;
  readonly clock: Clock;
  /** Told of failures that no caller is waiting to hear about. */
  readonly onFault: (message: string) => void;
  /** Told of each write that is refused. */
  readonly onRefusal?: (reason: Refusal) => void;
  /** Asked before the pool takes more memory. True fails that allocation. */
  readonly refuseAllocation?: () => boolean;
  /** The unit in which tables take memory and give it back, if it is not this host's own. */
  readonly hostPageBytes?: number;
}

/** Everything that a user can set on a device, at its defaults. */
export class Settings {
  readonly codecs: (CodecSpec | undefined)[] = [{ name: DEFAULT_CODEC }, undefined, undefined, undefined];
  poolName: string = DEFAULT_POOL;
  backingFile: BackingFile | undefined = undefined;
  compressedWriteback = false;
  memoryLimitBytes = 0;
  writebackLimit = 0;
  writebackLimitEnabled = false;
  writebackBatchSize = 32;

  /** The blocks that writeback may still write. */
  get writebackBudget(): number {
    return this.writebackLimitEnabled ? this.writebackLimit : Infinity;
  }
}
