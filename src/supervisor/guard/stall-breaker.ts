import { join } from 'node:path';
import { messageOf } from '../../linux/errno.js';
import { eventCount, readKernelFile, sizeField, writeKernelFile } from '../../linux/kernel-files.js';
import { hostPageBytes } from '../../linux/memory.js';

/** With more than this share of its memory available, a host can do without swap. */
const EXHAUSTED_SHARE = 0.02;

/** A host that has no memory left, at one moment. The counts run from boot. */
interface Exhaustion {
  readonly kills: number;
  /** Swapped in and out. */
  readonly swappedBytes: number;
  readonly swappedOutBytes: number;
  /** Parts of files that had to be read again after the kernel had dropped them. */
  readonly rereadBytes: number;
  readonly fileCacheBytes: number;
  readonly swappableBytes: number;
  readonly zswapBytes: number;
  /** The data in zswap, less its memory. */
  readonly zswapSavedBytes: number;
}

/** What programs other than the daemon have in memory and could swap out, given /proc/meminfo and /proc/self/status. */
export function swappableBytes(memoryInfo: string, ownStatus: string, poolBytes: number): number {
  const size = (name: string): number => sizeField(memoryInfo, name);
  // The pool is shared memory. Before Linux 6.4 only the cgroup keeps it out of swap, and it counts as anonymous.
  const listedPoolBytes = Math.max(
    0,
    Math.min(poolBytes, size('Shmem')) - (size('Unevictable') - size('Mlocked')),
  );
  return size('Active(anon)') + size('Inactive(anon)') - sizeField(ownStatus, 'RssAnon') - listedPoolBytes;
}

/** Undefined while the host has memory available. */
function readExhaustion(root: string, poolBytes: number): Exhaustion | undefined {
  const read = (path: string): string => readKernelFile(join(root, 'proc', path)) ?? '';
  const memoryInfo = read('meminfo');
  const size = (name: string): number => sizeField(memoryInfo, name);
  if (size('MemAvailable') >= size('MemTotal') * EXHAUSTED_SHARE) return undefined;
  const events = read('vmstat');
  const count = (name: string): number => eventCount(events, name) ?? 0;
  return {
    kills: count('oom_kill'),
    swappedBytes: (count('pswpin') + count('pswpout') + count('zswpin') + count('zswpout')) * hostPageBytes,
    swappedOutBytes: count('pswpout') * hostPageBytes,
    rereadBytes: count('workingset_refault_file') * hostPageBytes,
    fileCacheBytes: size('Active(file)') + size('Inactive(file)'),
    zswapBytes: size('Zswap'),
    zswapSavedBytes: size('Zswapped') - size('Zswap'),
    swappableBytes: swappableBytes(memoryInfo, read('self/status'), poolBytes),
  };
}

/** Totals over the devices that are swap. */
interface SwapTotals {
  /** Write requests. */
  readonly requests: number;
  readonly refused: number;
  readonly poolBytes: number;
  /** The data that they hold, less `poolBytes`. */
  readonly savedBytes: number;
  /** Undefined while no other swap has room. */
  readonly spill?: {
    /** What the fillers have grown by so far. */
    readonly filledBytes: number;
    /** What was written, since the last tick, to the devices that refused some of it. */
    readonly refusersBytes: number;
  };
}

/**
 * A host is stalled once swap has refused this share of the writes for this many ticks. Until then, discards and
 * the policy may yet make room. A few pages that fit can go in and out all the while, hence the second rule.
 */
const STALLS = [
  { ticks: 5, refusedShare: 0.5 },
  { ticks: 15, refusedShare: 0.05 },
];
const LONGEST_TICKS = Math.max(...STALLS.map(({ ticks }) => ticks));
/** This many ticks without a refusal show that the host has settled. */
const SETTLED_TICKS = 5;
/** After a kill, the victim's swap takes a while to be freed and discarded. */
const TICKS_AFTER_KILL = 5;

/** A tick in which this much has gone to other swap, to the fillers that lead pages there, or been saved by zswap or the pools, is no stall. */
const MIN_RELIEF_BYTES = 256 * 1024;

// A host thrashes when, in this many ticks, it has reread this much, many times what it caches or swaps.
const THRASH_TICKS = 15;
const MIN_REREAD_BYTES = 64 * 1024 * 1024;
const REREADS_OF_CACHE = 10;
const REREADS_OF_SWAPPED = 100;

/** Whether the pool and zswap have taken all that could be swapped, and programs only take turns at reading their code. */
function thrashes(before: Exhaustion, now: Exhaustion, poolBytes: number): boolean {
  const tolerableBytes = Math.max(
    MIN_REREAD_BYTES,
    now.fileCacheBytes * REREADS_OF_CACHE,
    (now.swappedBytes - before.swappedBytes) * REREADS_OF_SWAPPED,
  );
  return (
    poolBytes + now.zswapBytes > now.swappableBytes && now.rereadBytes - before.rereadBytes > tolerableBytes
  );
}

/**
 * Calls the kernel's OOM killer when the host has no memory left and swap cannot help. The kernel would not, or
 * only after minutes: it sees free swap slots, and counts each page of code that it drops as progress.
 */
export class StallBreaker {
  /** The totals at each tick, from just before the present refusals began. */
  private writes: SwapTotals[] = [];
  /** The host at each tick since it last had memory, or a victim. */
  private exhaustions: Exhaustion[] = [];
  private restingTicks = 0;
  /** Swapped out elsewhere since the last tick that counted. Writes that are on their way make it sway. */
  private elsewhereBytes = 0;
  /** The most that zswap has saved since the host last had memory. Pages that go in and out do not raise it. */
  private zswapPeakBytes = 0;
  /** Likewise for the pools. */
  private poolPeak = { poolBytes: 0, savedBytes: 0 };

  constructor(
    private readonly warn: (message: string) => void,
    private readonly root = '/',
  ) {}

  /** Call it every second, with the totals so far. */
  tick(now: SwapTotals): void {
    const isExhausted = this.sampleHost(now);
    const isRelieved = [this.isSpilling(now), this.isZswapGaining(), this.isPoolGaining(now)].includes(true);
    if (!isExhausted || isRelieved || !this.refusedWithin(SETTLED_TICKS, now)) this.writes = [];
    if (isExhausted && this.keepsRefusing(now)) this.callOomKiller('swap has no room for more');
    else if (isExhausted && this.keepsThrashing(now)) this.callOomKiller('has nothing left to swap');
    this.writes = [...this.writes, now].slice(-LONGEST_TICKS);
  }

  /** False also while a victim is on its way out. The kernel may have killed by itself, and one is enough. */
  private sampleHost({ requests, poolBytes }: SwapTotals): boolean {
    const host = this.restingTicks === 0 && requests > 0 ? readExhaustion(this.root, poolBytes) : undefined;
    const hasNewVictim = host !== undefined && host.kills !== (this.exhaustions.at(-1) ?? host).kills;
    this.restingTicks = hasNewVictim ? TICKS_AFTER_KILL : Math.max(0, this.restingTicks - 1);
    this.exhaustions = host && !hasNewVictim ? [...this.exhaustions.slice(-THRASH_TICKS), host] : [];
    return this.exhaustions.length > 0;
  }

  private isSpilling({ spill }: SwapTotals): boolean {
    const [before, now] = [this.exhaustions.at(-2), this.exhaustions.at(-1)];
    if (!spill || !before || !now) {
      this.elsewhereBytes = 0;
      return false;
    }
    const filledBytes = spill.filledBytes - (this.writes.at(-1)?.spill?.filledBytes ?? 0);
    this.elsewhereBytes += now.swappedOutBytes - before.swappedOutBytes - spill.refusersBytes;
    if (Math.max(filledBytes, this.elsewhereBytes) < MIN_RELIEF_BYTES) return false;
    this.elsewhereBytes = Math.min(0, this.elsewhereBytes);
    return true;
  }

  /** The device then gets only what zswap turns away, so the share that it refuses says nothing of the host. */
  private isZswapGaining(): boolean {
    const savedBytes = this.exhaustions.at(-1)?.zswapSavedBytes ?? 0;
    const isGaining = savedBytes >= this.zswapPeakBytes + MIN_RELIEF_BYTES;
    if (isGaining || this.exhaustions.length <= 1) this.zswapPeakBytes = savedBytes;
    return isGaining;
  }

  /**
   * Behind a fast writer the reserve refuses many writes, although the others free memory all the while. A pool at
   * its limit does not grow, so the little that grouping lets in there does not count.
   */
  private isPoolGaining({ poolBytes, savedBytes }: SwapTotals): boolean {
    const { poolPeak } = this;
    const isGaining = poolBytes > poolPeak.poolBytes && savedBytes >= poolPeak.savedBytes + MIN_RELIEF_BYTES;
    if (isGaining || this.exhaustions.length <= 1) this.poolPeak = { poolBytes, savedBytes };
    return isGaining;
  }

  private refusedWithin(ticks: number, now: SwapTotals): boolean {
    return now.refused > ((this.writes.at(-ticks) ?? this.writes.at(0))?.refused ?? Infinity);
  }

  private keepsRefusing(now: SwapTotals): boolean {
    const shows = ({ ticks, refusedShare }: (typeof STALLS)[number]): boolean => {
      const before = this.writes.at(-ticks);
      return (
        before !== undefined &&
        now.refused - before.refused >= (now.requests - before.requests) * refusedShare
      );
    };
    return this.refusedWithin(1, now) && STALLS.some(shows);
  }

  private keepsThrashing({ poolBytes }: SwapTotals): boolean {
    const { exhaustions } = this;
    return (
      exhaustions.length > THRASH_TICKS && thrashes(exhaustions[0], exhaustions[THRASH_TICKS], poolBytes)
    );
  }

  private callOomKiller(reason: string): void {
    const state = `the host is out of memory and ${reason}`;
    this.restingTicks = TICKS_AFTER_KILL;
    try {
      writeKernelFile(join(this.root, 'proc/sysrq-trigger'), 'f');
      this.warn(`${state}: calling the kernel's OOM killer`);
    } catch (error) {
      this.warn(`${state}, but the kernel's OOM killer cannot be called: ${messageOf(error)}`);
    }
  }
}
