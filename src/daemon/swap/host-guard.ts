import type { Device } from '../../device/device.js';
import { systemClock } from '../../linux/clock.js';
import { messageOf } from '../../linux/errno.js';
import { ResumeTimer } from '../../linux/resume-timer.js';
import type { AttachmentRecord } from './attachments.js';
import { Reserve } from './reserve.js';
import { StallBreaker } from './stall-breaker.js';
import { raiseMinFree } from './vm-settings.js';
import { Watchdog } from './watchdog.js';

const TICK_MS = 1000;
/**
 * Whoever stops the daemon may then touch swap, and never get to let it go on. systemd does so at power-off: it
 * stops every process, and reads their command lines.
 */
const LONGEST_STOP_SECONDS = 3;

/** What keeps the host alive when it runs out of memory while swapping to us. It sleeps until the kernel attaches. */
export class HostGuard {
  readonly reserve = new Reserve();
  private readonly stallBreaker: StallBreaker;
  private watchdog: Watchdog | undefined;
  private resumeTimer: ResumeTimer | undefined;
  private cancelTick: (() => void) | undefined;

  constructor(
    private readonly findDevice: (exportName: string) => Device | undefined,
    private readonly warn: (message: string) => void,
  ) {
    this.stallBreaker = new StallBreaker(warn);
  }

  noteAttachment(attachment: AttachmentRecord): void {
    const steps = [
      // The kernel's own vm.min_free_kbytes is too small on a small host, and a bare nbd-client leaves it so.
      raiseMinFree,
      () => (this.watchdog ??= new Watchdog(this.warn)),
      () => (this.resumeTimer ??= new ResumeTimer()),
    ];
    for (const step of steps) {
      try {
        step();
      } catch (error) {
        this.warn(`as swap, ${attachment.path} can hang the host: ${messageOf(error)}`);
      }
    }
    this.reserve.noteAttachment(attachment);
    this.resumeTimer?.resumeAfter(LONGEST_STOP_SECONDS);
    if (this.cancelTick === undefined) this.tick();
  }

  stop(): void {
    this.cancelTick?.();
    this.watchdog?.stop();
    this.resumeTimer?.cancel();
  }

  private tick(): void {
    this.cancelTick = systemClock.after(TICK_MS, () => this.tick());
    const stats = this.reserve.findSwapExports().flatMap((name) => this.findDevice(name)?.stats() ?? []);
    if (this.reserve.hasKernelClient()) this.resumeTimer?.resumeAfter(LONGEST_STOP_SECONDS);
    else this.resumeTimer?.cancel();
    this.watchdog?.beat(this.reserve.floorBytes);
    this.stallBreaker.tick({
      requests: stats.reduce((sum, { writes }) => sum + writes.requests, 0),
      refused: stats.reduce((sum, { failedWrites }) => sum + failedWrites, 0),
      poolBytes: stats.reduce((sum, { memoryUsedBytes }) => sum + memoryUsedBytes, 0),
    });
  }
}
