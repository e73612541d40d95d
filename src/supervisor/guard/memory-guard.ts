import { closeSync, openSync } from 'node:fs';
import { Worker } from 'node:worker_threads';
import type { Device } from '../../device/device.js';
import type { DeviceStats } from '../../device/stats.js';
import { systemClock } from '../../linux/clock.js';
import { CHUNK_BYTES } from '../../linux/free-memory.js';
import { ResumeTimer } from '../../linux/own-process.js';
import { StallBreaker } from './stall-breaker.js';

/** The words that the two threads share. */
export const Word = { beat: 0, floorChunks: 1, kills: 2, stop: 3 } as const;

export interface WatchdogData {
  readonly words: Int32Array;
  readonly sysrqFd: number;
}

/**
 * The last defence: a thread that calls the OOM killer if the serving thread stands still while the reserve is
 * spent. The daemon then waits for a page, and everyone who could free one waits for the daemon.
 */
export class Watchdog {
  private readonly words = new Int32Array(new SharedArrayBuffer(16));

  constructor(
    private readonly warn: (message: string) => void,
    sysrqPath = '/proc/sysrq-trigger',
  ) {
    const workerData: WatchdogData = { words: this.words, sysrqFd: openSync(sysrqPath, 'r+') };
    const worker = new Worker(new URL('watchdog-main.js', import.meta.url), {
      workerData,
      resourceLimits: { maxYoungGenerationSizeMb: 2 },
    });
    worker.on('error', (error) => warn(`the watchdog thread ended: ${error.message}`));
    worker.on('exit', () => closeSync(workerData.sysrqFd)).unref();
  }

  /** The serving thread calls this every second, with the free memory under which the reserve counts as spent. */
  beat(floorBytes: number): void {
    Atomics.store(this.words, Word.floorChunks, floorBytes / CHUNK_BYTES);
    Atomics.add(this.words, Word.beat, 1);
    if (Atomics.exchange(this.words, Word.kills, 0) === 0) return;
    this.warn("the daemon stood still for lack of memory, and called the kernel's OOM killer");
  }

  /** Terminating a thread that is loading koffi can abort the process. */
  stop(): void {
    Atomics.store(this.words, Word.stop, 1);
    Atomics.notify(this.words, Word.stop);
  }
}

/**
 * Whoever stops the daemon may then touch swap, and never get to let it go on. systemd does so at power-off: it
 * stops every process, and reads their command lines.
 */
const LONGEST_STOP_SECONDS = 3;

/** For so long, a host that is out of memory waits for a remote store instead of losing a program. */
const OUTAGE_GRACE_MS = 120_000;

/** What keeps the host alive when it runs out of memory while swapping to us. It sleeps until the kernel attaches. */
export class MemoryGuard {
  private stallBreaker: StallBreaker;
  private watchdog: Watchdog | undefined;
  private resumeTimer: ResumeTimer | undefined;
  private lastStats = new Map<Device, DeviceStats>();

  constructor(private readonly warn: (message: string) => void) {
    this.stallBreaker = new StallBreaker(warn);
  }

  /** Safe to repeat. After a failure, the defences that did start go on. */
  start(): void {
    try {
      this.resumeTimer ??= new ResumeTimer();
    } finally {
      this.watchdog ??= new Watchdog(this.warn);
    }
  }

  /** Call it every second between `start` and `stop`. `filledBytes` is undefined while no other swap has room. */
  tick(swapDevices: readonly Device[], floorBytes: number, filledBytes: number | undefined): void {
    const { lastStats } = this;
    this.lastStats = new Map(swapDevices.map((device) => [device, device.stats()]));
    const stats = [...this.lastStats.values()];
    let refusersBytes = 0;
    for (const [device, now] of this.lastStats) {
      const before = lastStats.get(device) ?? now;
      if (now.failedWrites > before.failedWrites) refusersBytes += now.writes.bytes - before.writes.bytes;
    }
    this.resumeTimer?.resumeAfter(LONGEST_STOP_SECONDS);
    this.watchdog?.beat(floorBytes);
    const isYoung = ({ outage }: Device): boolean =>
      outage !== undefined && systemClock.nowMs() - outage.sinceMs < OUTAGE_GRACE_MS;
    // A new one has seen no stall yet.
    if (swapDevices.some(isYoung)) this.stallBreaker = new StallBreaker(this.warn);
    this.stallBreaker.tick({
      requests: stats.reduce((sum, { writes }) => sum + writes.requests, 0),
      refused: stats.reduce((sum, { failedWrites }) => sum + failedWrites, 0),
      poolBytes: stats.reduce((sum, { memoryUsedBytes }) => sum + memoryUsedBytes, 0),
      savedBytes: stats.reduce((sum, each) => sum + each.originalBytes - each.memoryUsedBytes, 0),
      spill: filledBytes === undefined ? undefined : { filledBytes, refusersBytes },
    });
  }

  stop(): void {
    // It may look once more, and must not take the end of the beats for a standstill.
    this.watchdog?.beat(0);
    this.watchdog?.stop();
    this.watchdog = undefined;
    this.resumeTimer?.cancel();
  }
}
