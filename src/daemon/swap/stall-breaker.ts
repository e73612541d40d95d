import { join } from 'node:path';
import type { Clock } from '../../linux/clock.js';
import { messageOf } from '../../linux/errno.js';
import { readKernelFile, sizeField, writeKernelFile } from '../../linux/kernel-files.js';

/** Totals over the devices that are swap. */
export interface SwapWrites {
  readonly requests: number;
  readonly refused: number;
}

const TICK_MS = 1000;
/** Discards and the policy get this long to make room. */
const PATIENCE_TICKS = 5;
/** After a kill, the victim's swap takes a while to be freed and discarded. */
const TICKS_AFTER_KILL = 10;
/** With more than this share of its memory available, a host can do without swap. */
const EXHAUSTED_SHARE = 0.02;

/**
 * Calls the kernel's OOM killer when the host has no memory left and swap refuses most writes. The kernel would
 * not: it sees free swap slots, and tries the same pages again and again, while every program waits.
 */
export class StallBreaker {
  /** The counts from just before the present run of refusals. */
  private before: SwapWrites = { requests: 0, refused: 0 };
  private latestRefused = 0;
  private stalledTicks = 0;
  private killsSeen: string | undefined;
  private restingTicks = 0;
  private cancel: (() => void) | undefined;

  constructor(
    private readonly swapWrites: () => SwapWrites,
    private readonly clock: Clock,
    private readonly warn: (message: string) => void,
    private readonly root = '/',
  ) {}

  start(): void {
    this.stop();
    this.cancel = this.clock.after(TICK_MS, () => {
      this.start();
      this.tick();
    });
  }

  stop(): void {
    this.cancel?.();
  }

  private tick(): void {
    const now = this.swapWrites();
    const refused = now.refused - this.before.refused;
    const requests = now.requests - this.before.requests;
    const stalled = refused > 0 && refused * 2 >= requests && this.isExhausted() && !this.hasNewVictim();
    if (this.restingTicks > 0) this.restingTicks--;
    // A burst of refusals followed by silence is a host that has settled, so the last tick needs new ones.
    const goesOn = now.refused > this.latestRefused;
    this.latestRefused = now.refused;
    if (stalled && ++this.stalledTicks < PATIENCE_TICKS) return;
    if (stalled && goesOn && this.restingTicks === 0) this.callOomKiller();
    this.before = now;
    this.stalledTicks = 0;
  }

  private isExhausted(): boolean {
    const memoryInfo = readKernelFile(join(this.root, 'proc/meminfo'));
    return sizeField(memoryInfo, 'MemAvailable') < sizeField(memoryInfo, 'MemTotal') * EXHAUSTED_SHARE;
  }

  /** The kernel may have killed by itself. One victim at a time is enough. */
  private hasNewVictim(): boolean {
    const kills = /^oom_kill (\d+)/m.exec(readKernelFile(join(this.root, 'proc/vmstat')) ?? '')?.[1];
    const isNew = this.stalledTicks > 0 && kills !== this.killsSeen;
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
