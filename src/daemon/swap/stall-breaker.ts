import { join } from 'node:path';
import { messageOf } from '../../linux/errno.js';
import { readKernelFile, sizeField, writeKernelFile } from '../../linux/kernel-files.js';

/** Counts over the devices that are swap. */
export interface SwapWrites {
  readonly requests: number;
  readonly refused: number;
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
/** With more than this share of its memory available, a host can do without swap. */
const EXHAUSTED_SHARE = 0.02;

/**
 * Calls the kernel's OOM killer when the host has no memory left and swap keeps refusing writes. The kernel would
 * not: it sees free swap slots, and tries the same pages again and again, while every program waits.
 */
export class StallBreaker {
  /** The totals at each tick, from just before the present trouble began. */
  private history: SwapWrites[] = [];
  private killsSeen: string | undefined;
  private restingTicks = 0;

  constructor(
    private readonly warn: (message: string) => void,
    private readonly root = '/',
  ) {}

  /** Call it every second, with the totals so far. */
  tick(now: SwapWrites): void {
    const refusedWithin = (ticks: number): boolean =>
      now.refused > ((this.history.at(-ticks) ?? this.history.at(0))?.refused ?? Infinity);
    const inTrouble = this.restingTicks === 0 && refusedWithin(SETTLED_TICKS) && this.isExhausted();
    this.restingTicks = Math.max(0, this.restingTicks - 1);
    if (!inTrouble || this.hasNewVictim()) {
      this.history = [];
    } else if (refusedWithin(1) && STALLS.some((stall) => this.shows(stall, now))) {
      this.callOomKiller();
    }
    this.history = [...this.history, now].slice(-LONGEST_TICKS);
  }

  private shows({ ticks, refusedShare }: (typeof STALLS)[number], now: SwapWrites): boolean {
    const before = this.history.at(-ticks);
    return (
      before !== undefined && now.refused - before.refused >= (now.requests - before.requests) * refusedShare
    );
  }

  private isExhausted(): boolean {
    const memoryInfo = readKernelFile(join(this.root, 'proc/meminfo'));
    return sizeField(memoryInfo, 'MemAvailable') < sizeField(memoryInfo, 'MemTotal') * EXHAUSTED_SHARE;
  }

  /** The kernel may have killed by itself. One victim at a time is enough. */
  private hasNewVictim(): boolean {
    const kills = /^oom_kill (\d+)/m.exec(readKernelFile(join(this.root, 'proc/vmstat')) ?? '')?.[1];
    const isNew = this.history.length > 1 && kills !== this.killsSeen;
    this.killsSeen = kills;
    if (isNew) this.restingTicks = TICKS_AFTER_KILL;
    return isNew;
  }

  private callOomKiller(): void {
    const state = 'the host is out of memory and swap has no room for more';
    this.restingTicks = TICKS_AFTER_KILL;
    try {
      writeKernelFile(join(this.root, 'proc/sysrq-trigger'), 'f');
      this.warn(`${state}: calling the kernel's OOM killer`);
    } catch (error) {
      this.warn(`${state}, but the kernel's OOM killer cannot be called: ${messageOf(error)}`);
    }
  }
}
