import { join } from 'node:path';
import { minFreeBytes, realTimeShare, wantedMinFreeKiB } from '../../host/sysctls.js';
import { CHUNK_BYTES, Cma, freeMemoryBytes } from '../../linux/free-memory.js';
import { hostPageBytes } from '../../linux/memory.js';
import {
  lastingShare,
  readZones,
  watermarkShares,
  type Zone,
  ZoneFreePages,
} from '../../linux/memory-zones.js';

// Other tasks stop at vm.min_free_kbytes, and real-time ones may go on into their share of it. These are the parts
// of that share after which the pool stops, and after which the daemon takes only what it needs in order to answer.
const POOL_PART = 0.4;
const SPARE_PART = 0.7;
/** While memory is plentiful, this many allocations of up to 32 KiB pass between two checks. */
const ALLOCATIONS_PER_CHECK = 8;

/**
 * Keeps the pools from taking the last memory that the daemon can get, which it needs in order to answer at all.
 * Without an answer, every task that could call the OOM killer waits for the device instead, for ever.
 * A refused swap write loses nothing, as the kernel keeps the page. Any other would, so only swap is refused.
 */
export class Reserve {
  /** The free memory under which swap is refused. Zero while nothing is to be defended. */
  floorBytes = 0;
  /** Of vm.min_free_kbytes. It is under 1 on a host with several zones. */
  lastingShare = 1;
  private lowFloorBytes = 0;
  private zones: readonly Zone[] = [];
  /** For each zone, the free pages under which the daemon gets none of it. */
  private bottomPages: readonly number[] = [];
  private zoneFreePages: ZoneFreePages | undefined = undefined;
  private cma: Cma | undefined = undefined;
  private allocationsUntilCheck = 0;

  constructor(
    private readonly isSwap: (exportName: string) => boolean,
    private readonly root = '/',
    private readonly freeBytes = freeMemoryBytes,
    private readonly share = realTimeShare(),
  ) {}

  start(): void {
    this.zones = readZones(this.root);
    this.lastingShare = lastingShare(this.zones);
    this.cma ??= new Cma(join(this.root, 'proc/meminfo'));
    this.update();
    if (this.lastingShare < 1) this.zoneFreePages ??= new ZoneFreePages(this.root);
  }

  /** Follows the watermark, which can be set at any time. */
  update(): void {
    const { zones, share } = this;
    const minBytes = minFreeBytes(this.root);
    const closedBytes = minBytes * (1 - share);
    const bottomBytes = zones.reduce((sum, { protectedBytes }) => sum + protectedBytes, closedBytes);
    // With several zones, the pool may drain all that the others have beyond the usual reserve.
    const usualBytes = this.lastingShare < 1 ? wantedMinFreeKiB(undefined, share) * 1024 : Infinity;
    const reserveBytes = share * Math.min(minBytes, usualBytes);
    this.floorBytes = bottomBytes + reserveBytes * (1 - POOL_PART);
    this.lowFloorBytes = bottomBytes + reserveBytes * (1 - SPARE_PART);
    this.bottomPages = watermarkShares(zones).map((part, zone) =>
      Math.floor((zones[zone].protectedBytes + closedBytes * part) / hostPageBytes),
    );
  }

  stop(): void {
    this.floorBytes = this.lowFloorBytes = 0;
  }

  /** Programs can have CMA pages, so a host that is well may have few others free: those have a lower floor. */
  isSpent(): boolean {
    const freeBytes = this.countedFreeBytes();
    return freeBytes < this.floorBytes || !this.hasSpare(freeBytes);
  }

  /** Whether the daemon can spare memory for work that will free more. */
  hasSpare(freeBytes = this.countedFreeBytes()): boolean {
    const mayLack = freeBytes - (this.cma?.totalBytes ?? 0) < this.lowFloorBytes;
    return !mayLack || freeBytes - this.freeCmaBytes() >= this.lowFloorBytes;
  }

  /** Whether this export's pool must not grow now. */
  refuses(exportName: string): boolean {
    if (this.floorBytes === 0 || this.allocationsUntilCheck-- > 0) return false;
    const isSpent = this.isSpent();
    this.allocationsUntilCheck = isSpent ? 0 : ALLOCATIONS_PER_CHECK - 1;
    return isSpent && !this.growsInCma() && this.isSwap(exportName);
  }

  /** zswap and the kernel's other reclaim can empty a zone. What they take below its bottom was never the daemon's. */
  private countedFreeBytes(): number {
    const freeBytes = this.freeBytes();
    if (freeBytes >= this.floorBytes || this.zoneFreePages === undefined) return freeBytes;
    // The zone may lose more in between, which must not count as a gain.
    const missingBytes = this.zoneFreePages.countMissing(this.bottomPages) * hostPageBytes;
    return Math.min(freeBytes, this.freeBytes()) + missingBytes;
  }

  /** The kernel gives the pool CMA pages while most free ones are. A write then frees a page that the daemon can use. */
  private growsInCma(): boolean {
    const freeBytes = this.freeBytes();
    return freeBytes >= this.floorBytes && 2 * this.freeCmaBytes() > freeBytes;
  }

  private freeCmaBytes(): number {
    return (this.cma?.freeChunks() ?? 0) * CHUNK_BYTES;
  }
}
