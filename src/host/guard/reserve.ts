import { join } from 'node:path';
import { freeMemoryBytes } from '../../linux/free-memory.js';
import { readKernelFile } from '../../linux/kernel-files.js';
import { hostPageBytes } from '../../linux/memory.js';
import { minFreeBytes } from '../swap/kernel-settings.js';

/** Other tasks stop at vm.min_free_kbytes, and real-time ones at half of it. The pool stops in between. */
const FLOOR_SHARE = 0.8;
/** While memory is plentiful, this many allocations of up to 32 KiB pass between two looks. */
const ALLOCATIONS_PER_LOOK = 8;

/** Free memory in the low zones that the kernel keeps from ordinary allocations, given /proc/zoneinfo. */
export function protectedBytes(zoneInfo: string): number {
  const zones = [...zoneInfo.matchAll(/managed +(\d+)[^]*?protection: \((.*)\)/g)];
  const pages = zones.map(([, managed, protection]) =>
    Math.min(Number(managed), Math.max(...protection.split(',').map(Number))),
  );
  return pages.reduce((sum, count) => sum + count, 0) * hostPageBytes;
}

/**
 * Keeps the pools from taking the last memory that the daemon can get, which it needs in order to answer at all.
 * Without an answer, every task that could call the OOM killer waits for the device instead, for ever.
 * A refused swap write loses nothing, as the kernel keeps the page. Any other would, so only swap is refused.
 */
export class Reserve {
  /** The free memory under which swap is refused. Zero while nothing is to be defended. */
  floorBytes = 0;
  private unusableBytes = 0;
  private allocationsUntilLook = 0;

  constructor(
    private readonly isSwap: (exportName: string) => boolean,
    private readonly root = '/',
    private readonly freeBytes = freeMemoryBytes,
  ) {}

  start(): void {
    this.unusableBytes = protectedBytes(readKernelFile(join(this.root, 'proc/zoneinfo')) ?? '');
    this.update();
  }

  /** Follows the watermark, which can be set at any time. */
  update(): void {
    this.floorBytes = this.unusableBytes + minFreeBytes(this.root) * FLOOR_SHARE;
  }

  stop(): void {
    this.floorBytes = 0;
  }

  isSpent(): boolean {
    return this.freeBytes() < this.floorBytes;
  }

  /** Whether this export's pool must not grow now. */
  refuses(exportName: string): boolean {
    if (this.floorBytes === 0 || this.allocationsUntilLook-- > 0) return false;
    const isSpent = this.isSpent();
    this.allocationsUntilLook = isSpent ? 0 : ALLOCATIONS_PER_LOOK - 1;
    return isSpent && this.isSwap(exportName);
  }
}
