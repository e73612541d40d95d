import type { Device } from '../../device/device.js';
import { ResumeTimer } from '../../linux/resume-timer.js';
import { StallBreaker } from './stall-breaker.js';
import { Watchdog } from './watchdog.js';

/**
 * Whoever stops the daemon may then touch swap, and never get to let it go on. systemd does so at power-off: it
 * stops every process, and reads their command lines.
 */
const LONGEST_STOP_SECONDS = 3;

/** What keeps the host alive when it runs out of memory while swapping to us. It sleeps until the kernel attaches. */
export class HostGuard {
  private readonly stallBreaker: StallBreaker;
  private watchdog: Watchdog | undefined;
  private resumeTimer: ResumeTimer | undefined;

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

  /** Call it every second between `start` and `stop`. */
  tick(swapDevices: readonly Device[], floorBytes: number): void {
    const stats = swapDevices.map((device) => device.stats());
    this.resumeTimer?.resumeAfter(LONGEST_STOP_SECONDS);
    this.watchdog?.beat(floorBytes);
    this.stallBreaker.tick({
      requests: stats.reduce((sum, { writes }) => sum + writes.requests, 0),
      refused: stats.reduce((sum, { failedWrites }) => sum + failedWrites, 0),
      poolBytes: stats.reduce((sum, { memoryUsedBytes }) => sum + memoryUsedBytes, 0),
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
