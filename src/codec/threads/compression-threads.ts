import { availableParallelism } from 'node:os';
import { ErrnoError, messageOf } from '../../linux/errno.js';
import type { CodecSpec } from '../codec.js';
import type { Compressed } from '../filters.js';
import { createCodec } from '../registry.js';
import { Batch, type SharedCodec } from './batch.js';
import { type BackgroundJob, JobBoard, MAX_THREADS, runBackgroundJob } from './job-board.js';
import { WorkerThread } from './worker-thread.js';

export { MAX_THREADS };

/** A thread that keeps dying is not worth its warnings: the others carry on without it. */
const MAX_REPLACEMENTS = 8;

/** One per CPU, but each costs about 10 MiB, and one serving thread cannot feed many. */
export function defaultThreadCount(): number {
  return Math.min(availableParallelism(), 4);
}

/** The threads that compress for all of a daemon's devices. The serving thread is one of them. */
export class CompressionThreads {
  private readonly board = new JobBoard();
  readonly batch = new Batch(this.board);
  readonly workers = new Set<WorkerThread>();
  private readonly codecs = new Map<number, SharedCodec>();
  private unstarted = 0;
  private nextCodecId = 1;
  private replacementsLeft = MAX_REPLACEMENTS;

  private constructor(private readonly onFault: (message: string) => void) {}

  /**
   * Both counts include the calling thread. Threads beyond `countAtOnce` start when a batch first has work for them.
   * New threads inherit the caller's scheduling policy and I/O flusher state.
   */
  static async start(
    count: number,
    onFault: (message: string) => void,
    countAtOnce = count,
  ): Promise<CompressionThreads> {
    if (!Number.isInteger(count) || count < 1 || count > MAX_THREADS) {
      throw new ErrnoError('EINVAL', `the number of threads must be 1 to ${MAX_THREADS}, not ${count}`);
    }
    const threads = new CompressionThreads(onFault);
    const length = Math.min(count, countAtOnce) - 1;
    await Promise.all(Array.from({ length }, () => threads.spawn().started));
    threads.unstarted = count - 1 - length;
    return threads;
  }

  get count(): number {
    return 1 + this.workers.size + this.unstarted;
  }

  /** How many workers to wake for this many pages. */
  helpersFor(pages: number, pagesPerThread: number): number {
    const wanted = Math.floor(pages / pagesPerThread) - 1;
    if (wanted > this.workers.size && this.unstarted > 0) {
      this.unstarted--;
      this.trySpawn();
    }
    return Math.max(0, Math.min(this.workers.size, wanted));
  }

  openCodec(spec: CodecSpec): SharedCodec {
    const codec: SharedCodec = {
      id: this.nextCodecId++,
      spec,
      local: createCodec(spec),
      compressPagesPerThread: ['lz4', 'lzo'].includes(spec.name) ? 8 : 2,
      decompressPagesPerThread: spec.name.startsWith('lz4') ? 32 : 6,
    };
    this.codecs.set(codec.id, codec);
    for (const worker of this.workers) worker.send({ kind: 'open', codecId: codec.id, spec });
    return codec;
  }

  closeCodec(codec: SharedCodec): void {
    this.codecs.delete(codec.id);
    codec.local.dispose();
    for (const worker of this.workers) worker.send({ kind: 'close', codecId: codec.id });
  }

  /** Compresses on a worker if there is one, since a slow codec would hold up requests. */
  async compressInBackground(codec: SharedCodec, job: BackgroundJob): Promise<Compressed[]> {
    const worker = [...this.workers].sort((left, right) => left.backlog - right.backlog).at(0);
    return (await worker?.compress(codec.id, job)) ?? runBackgroundJob(codec.local, job);
  }

  async stop(): Promise<void> {
    const workers = [...this.workers];
    this.workers.clear();
    this.unstarted = 0;
    await Promise.all(workers.map(({ worker }) => worker.terminate()));
  }

  private spawn(): WorkerThread {
    const worker = new WorkerThread(this.board, (reason) => {
      if (this.workers.delete(worker)) this.replace(reason);
    });
    this.workers.add(worker);
    for (const { id, spec } of this.codecs.values()) worker.send({ kind: 'open', codecId: id, spec });
    return worker;
  }

  private replace(reason: string): void {
    this.onFault(`a compression thread ended (${reason}); no data is lost`);
    if (this.replacementsLeft-- > 0) this.trySpawn();
  }

  private trySpawn(): void {
    try {
      this.spawn();
    } catch (error) {
      this.onFault(`cannot start another compression thread: ${messageOf(error)}`);
    }
  }
}
