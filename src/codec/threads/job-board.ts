import { type Address, PAGE_BYTES } from '../../linux/memory.js';
import { type Codec, type CodecSpec, outputBoundBytes } from '../codec.js';
import { type Compressed, compressFiltered, NO_FILTER } from '../filters.js';
import { isSameFilled } from '../same-filled.js';

export const MAX_JOBS = 256;
export const MAX_THREADS = 64;

/** A job's state. A positive one is the id of the kernel thread that has claimed it. */
export const JobState = { idle: 0, pending: -1, done: -2, handedBack: -3 } as const;

/** A compression's result when the page needs no codec. */
export const SAME_FILLED = -1;

// The header and each job take a cache line, so that threads on different jobs do not disturb each other.
const LINE_WORDS = 16;
const [DOORBELL, JOB_COUNT] = [0, 1];
const [STATE, RESULT, CODEC, SOURCE_BYTES] = [0, 1, 2, 3];
const [SOURCE, TARGET] = [2, 3];

const lineOf = (job: number): number => (job + 1) * LINE_WORDS;

/** The compressed size of a page, 0 if the codec failed, or SAME_FILLED. */
export function compressPage(codec: Codec, page: Address, target: Address): number {
  return isSameFilled(page) ? SAME_FILLED : codec.compress(page, PAGE_BYTES, target);
}

/**
 * A batch of page jobs in shared memory. A job belongs to the thread that swapped its state from pending,
 * and its other fields are read only after that, so a thread that is late for one batch cannot harm the next.
 */
export class JobBoard {
  private readonly words: Int32Array;
  private readonly addresses: Float64Array;

  constructor(readonly memory = new SharedArrayBuffer(lineOf(MAX_JOBS) * 4)) {
    this.words = new Int32Array(memory);
    this.addresses = new Float64Array(memory);
  }

  /** `sourceBytes` is a whole page to compress it, and anything less to decompress. */
  post(job: number, codecId: number, source: Address, sourceBytes: number, target: Address): void {
    const line = lineOf(job);
    this.words[line + CODEC] = codecId;
    this.words[line + SOURCE_BYTES] = sourceBytes;
    this.addresses[line / 2 + SOURCE] = source;
    this.addresses[line / 2 + TARGET] = target;
    Atomics.store(this.words, line + STATE, JobState.pending);
  }

  get jobCount(): number {
    return Atomics.load(this.words, JOB_COUNT);
  }

  set jobCount(count: number) {
    Atomics.store(this.words, JOB_COUNT, count);
  }

  get rings(): number {
    return Atomics.load(this.words, DOORBELL);
  }

  ring(threads: number): void {
    Atomics.add(this.words, DOORBELL, 1);
    Atomics.notify(this.words, DOORBELL, threads);
  }

  /** Sleeps unless the doorbell has rung since `rings` was read. */
  sleepUntilRung(rings: number): void {
    Atomics.wait(this.words, DOORBELL, rings);
  }

  state(job: number): number {
    return Atomics.load(this.words, lineOf(job) + STATE);
  }

  claim(job: number, threadId: number): boolean {
    const { pending } = JobState;
    if (this.words[lineOf(job) + STATE] !== pending) return false;
    return Atomics.compareExchange(this.words, lineOf(job) + STATE, pending, threadId) === pending;
  }

  codecId(job: number): number {
    return this.words[lineOf(job) + CODEC];
  }

  /** Runs a job that the caller has claimed. A decompression's result is 1, or 0 if it failed. */
  run(job: number, codec: Codec): void {
    const line = lineOf(job);
    const sourceBytes = this.words[line + SOURCE_BYTES];
    const source = this.addresses[line / 2 + SOURCE];
    const target = this.addresses[line / 2 + TARGET];
    this.words[line + RESULT] =
      sourceBytes === PAGE_BYTES
        ? compressPage(codec, source, target)
        : Number(codec.decompress(source, sourceBytes, target, PAGE_BYTES));
  }

  settle(job: number, state: number): void {
    Atomics.store(this.words, lineOf(job) + STATE, state);
  }

  announce(job: number): void {
    Atomics.notify(this.words, lineOf(job) + STATE);
  }

  /** Returns false if the job was still in that state after `timeoutMs`. */
  sleepWhile(job: number, state: number, timeoutMs: number): boolean {
    return Atomics.wait(this.words, lineOf(job) + STATE, state, timeoutMs) !== 'timed-out';
  }

  result(job: number): number {
    return this.words[lineOf(job) + RESULT];
  }
}

/** Inputs of one size, to be compressed to `target`, `outputBoundBytes(sourceBytes)` apart. */
export interface BackgroundJob {
  readonly sources: readonly Address[];
  readonly sourceBytes: number;
  readonly target: Address;
  /** The codec's name, if each input is to get the filter that suits it. */
  readonly filterFor?: string;
}

export type Order =
  | { readonly kind: 'open'; readonly codecId: number; readonly spec: CodecSpec }
  | { readonly kind: 'close'; readonly codecId: number }
  | { readonly kind: 'end' }
  | { readonly kind: 'compress'; readonly codecId: number; readonly job: BackgroundJob };

/** A compress order's results, or none if the worker could not do it. */
export type Report =
  { readonly kind: 'ready' } | { readonly kind: 'compressed'; readonly results?: Compressed[] };

export function runBackgroundJob(codec: Codec, job: BackgroundJob): Compressed[] {
  const { sources, sourceBytes, filterFor } = job;
  return sources.map((source, item) => {
    const target = job.target + item * outputBoundBytes(sourceBytes);
    if (filterFor !== undefined) return compressFiltered(codec, filterFor, source, sourceBytes, target);
    return { sizeBytes: codec.compress(source, sourceBytes, target), filter: NO_FILTER };
  });
}
