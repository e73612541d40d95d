import { openSync, readSync } from 'node:fs';
import { availableParallelism } from 'node:os';

const [SPACE, SLASH, ZERO] = Buffer.from(' /0');
/** A task that is about to sleep counts too, so the answer changes only after some looks that agree. */
const MAX_EXCESS = 6;

/** Whether there is a CPU for each task that could run, going by the count of them in /proc/loadavg. */
export class CpuDemand {
  private readonly text = Buffer.alloc(128);
  private fd: number | undefined = undefined;
  /** Rises with each look that finds too many tasks, and falls with each other. */
  private excess = 0;

  constructor(
    private readonly cpuCount = availableParallelism(),
    private readonly path = '/proc/loadavg',
  ) {}

  look(): 'met' | 'unmet' {
    const step = this.countRunnable() > this.cpuCount ? 1 : -1;
    this.excess = Math.max(0, Math.min(MAX_EXCESS, this.excess + step));
    return this.excess <= MAX_EXCESS / 2 ? 'met' : 'unmet';
  }

  /** The file stays open, so that a look needs no memory. */
  private countRunnable(): number {
    const { text } = this;
    try {
      readSync((this.fd ??= openSync(this.path, 'r')), text, 0, text.length, 0);
    } catch {
      return Infinity;
    }
    let count = 0;
    for (let at = 0; at < text.length; at++) {
      if (text[at] === SLASH) return count;
      count = text[at] === SPACE ? 0 : 10 * count + text[at] - ZERO;
    }
    return Infinity;
  }
}
