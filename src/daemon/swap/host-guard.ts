import type { Device } from '../../device/device.js';
import { systemClock } from '../../linux/clock.js';
import { messageOf } from '../../linux/errno.js';
import type { AttachmentRecord } from './attachments.js';
import { Reserve } from './reserve.js';
import { StallBreaker } from './stall-breaker.js';
import { raiseMinFree } from './tuning.js';
import { Watchdog } from './watchdog.js';

const TICK_MS = 1000;

/** What keeps the host alive when it runs out of memory while swapping to us. It sleeps until the kernel attaches. */
export class HostGuard {
  readonly reserve = new Reserve();
  private readonly stallBreaker: StallBreaker;
  private watchdog: Watchdog | undefined;
  private cancelTick: (() => void) | undefined;

  constructor(
    private readonly findDevice: (exportName: string) => Device | undefined,
    private readonly warn: (message: string) => void,
  ) {
    this.stallBreaker = new StallBreaker(warn);
  }

  noteAttachment(attachment: AttachmentRecord): void {
    // The kernel's own vm.min_free_kbytes is too small on a small host, and a bare nbd-client leaves it so.
    for (const step of [raiseMinFree, () => (this.watchdog ??= new Watchdog(this.warn))]) {
      try {
        step();
      } catch (error) {
        this.warn(`as swap, ${attachment.path} can hang the host: ${messageOf(error)}`);
      }
    }
    this.reserve.noteAttachment(attachment);
    if (this.cancelTick === undefined) this.tick();
  }

  stop(): void {
    this.cancelTick?.();
    this.watchdog?.stop();
  }

  private tick(): void {
    this.cancelTick = systemClock.after(TICK_MS, () => this.tick());
    const stats = this.reserve.findSwapExports().flatMap((name) => this.findDevice(name)?.stats() ?? []);
    this.watchdog?.beat(this.reserve.floorBytes);
    this.stallBreaker.tick({
      requests: stats.reduce((sum, { writes }) => sum + writes.requests, 0),
      refused: stats.reduce((sum, { failedWrites }) => sum + failedWrites, 0),
    });
  }
}
