import { closeSync, openSync } from 'node:fs';
import { reap, spawnWithoutForking } from './exec.js';
import { closeOffThread } from './files.js';
import { helperText } from './helper-programs.js';
import { blockUntil, messagePair, sendMessage } from './messages.js';

const SCRIPT = helperText('holder.sh');

/**
 * A shell that keeps descriptors open for this process, and ends with it. So the kernel frees what they stand for in
 * the shell's exit, and a slow release cannot hold up ours. They lie in the queue of a socket that nobody reads.
 */
export class Holder {
  private constructor(
    private readonly pid: number,
    private readonly lifeline: number,
    private readonly queue: number,
  ) {}

  /** `name` is what `ps` shows. */
  static async start(name: string): Promise<Holder> {
    let toClose: number[] = [];
    try {
      toClose.push(...messagePair());
      toClose.push(...messagePair());
      toClose.push(openSync('/dev/null', 'r+'));
      const [lifeline, input, queue, itsQueue, nowhere] = toClose;
      const argv = ['/bin/sh', '-c', 'eval "$UZRAM_HOLDER"', name];
      const pid = await spawnWithoutForking(argv, { UZRAM_HOLDER: SCRIPT }, [
        input,
        nowhere,
        nowhere,
        itsQueue,
      ]);
      toClose = [input, itsQueue, nowhere];
      return new Holder(pid, lifeline, queue);
    } finally {
      for (const fd of toClose) closeSync(fd);
    }
  }

  /** Someone has killed it, and what it held is gone. */
  get hasEnded(): boolean {
    return blockUntil('readable', this.lifeline, 0);
  }

  /** Closes `fd` here, even if it throws. */
  async take(fd: number): Promise<void> {
    try {
      sendMessage(this.queue, 'held', [fd]);
    } finally {
      await closeOffThread(fd);
    }
  }

  /** Resolves once all that it held has been released. */
  async end(): Promise<void> {
    process.kill(this.pid, 'SIGKILL');
    await reap(this.pid);
    closeSync(this.lifeline);
    closeSync(this.queue);
  }
}
