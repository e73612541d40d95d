import { basename, join } from 'node:path';
import { systemClock } from '../../linux/clock.js';
import { freeMemoryBytes } from '../../linux/free-memory.js';
import { readKernelFile } from '../../linux/kernel-files.js';
import { hostPageBytes } from '../../linux/memory.js';
import { parseSwaps } from '../../linux/proc-tables.js';
import type { AttachmentRecord } from './attachments.js';
import { clientPidOf } from './nbd-devices.js';
import { minFreeBytes } from './vm-settings.js';

/** Other tasks stop at vm.min_free_kbytes, and real-time ones at half of it. The pool stops in between. */
const FLOOR_SHARE = 0.8;
/** While memory is plentiful, this many allocations of up to 32 KiB pass between two looks. */
const ALLOCATIONS_PER_LOOK = 8;
const REREAD_AFTER_MS = 1000;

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
  /** The free memory under which swap is refused. */
  floorBytes = 0;
  /** By device path. */
  private readonly attached = new Map<string, AttachmentRecord>();
  private swapExports: readonly string[] = [];
  private unusableBytes = 0;
  private readAtMs = -Infinity;
  private allocationsUntilLook = 0;

  constructor(
    private readonly root = '/',
    private readonly freeBytes = freeMemoryBytes,
    private readonly nowMs = (): number => systemClock.nowMs(),
  ) {}

  noteAttachment(attachment: AttachmentRecord): void {
    this.attached.set(attachment.path, attachment);
    this.unusableBytes = protectedBytes(this.read('proc/zoneinfo'));
    this.reread();
  }

  hasKernelClient(): boolean {
    return [...this.attached.values()].some((attachment) => this.stillHolds(attachment));
  }

  findSwapExports(): readonly string[] {
    if (this.nowMs() - this.readAtMs >= REREAD_AFTER_MS) this.reread();
    return this.swapExports;
  }

  /** Whether this export's pool must not grow now. */
  refuses(exportName: string): boolean {
    if (this.attached.size === 0 || this.allocationsUntilLook-- > 0) return false;
    const freeBytes = this.freeBytes();
    const swapExports = this.findSwapExports();
    const isLow = freeBytes < this.floorBytes;
    this.allocationsUntilLook = isLow ? 0 : ALLOCATIONS_PER_LOOK - 1;
    return isLow && swapExports.includes(exportName);
  }

  /** swapon follows the attachment, and the administrator may set the watermark at any time. */
  private reread(): void {
    this.readAtMs = this.nowMs();
    this.floorBytes = this.unusableBytes + minFreeBytes(this.root) * FLOOR_SHARE;
    this.swapExports = parseSwaps(this.read('proc/swaps')).flatMap(({ path }) => {
      const attachment = this.attached.get(path);
      return attachment && this.stillHolds(attachment) ? attachment.exportName : [];
    });
  }

  /** The device may have been detached, or have passed to another server. */
  private stillHolds({ path, clientPid }: AttachmentRecord): boolean {
    return clientPid === clientPidOf(basename(path), this.root);
  }

  private read(path: string): string {
    return readKernelFile(join(this.root, path)) ?? '';
  }
}
