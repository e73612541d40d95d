import { closeSync, openSync } from 'node:fs';
import { Worker } from 'node:worker_threads';
import { CHUNK_BYTES } from '../../linux/free-memory.js';

/** The words that the two threads share. */
export const Word = { beat: 0, floorChunks: 1, kills: 2, never: 3 } as const;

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
  private readonly worker: Worker;

  constructor(
    private readonly warn: (message: string) => void,
    sysrqPath = '/proc/sysrq-trigger',
  ) {
    const workerData: WatchdogData = { words: this.words, sysrqFd: openSync(sysrqPath, 'r+') };
    this.worker = new Worker(new URL('watchdog-main.js', import.meta.url), { workerData });
    this.worker.on('error', (error) => warn(`the watchdog thread ended: ${error.message}`));
    this.worker.on('exit', () => closeSync(workerData.sysrqFd)).unref();
  }

  /** The serving thread calls this every second, with the free memory under which the reserve counts as spent. */
  beat(floorBytes: number): void {
    Atomics.store(this.words, Word.floorChunks, floorBytes / CHUNK_BYTES);
    Atomics.add(this.words, Word.beat, 1);
    if (Atomics.exchange(this.words, Word.kills, 0) === 0) return;
    this.warn("the daemon stood still for lack of memory, and called the kernel's OOM killer");
  }

  stop(): void {
    void this.worker.terminate();
  }
}
