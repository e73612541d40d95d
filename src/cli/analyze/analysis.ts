import { probeCodecLibraries } from '../../codec/registry.js';
import { isSameFilled } from '../../codec/same-filled.js';
import { PAGE_BYTES } from '../../linux/memory.js';
import { poolNames } from '../../pool/registry.js';
import { formatSize } from '../format.js';
import { ProgressBar } from '../progress-bar.js';
import type { PageSource } from './page-source.js';
import { CodecTrial, type PoolOutcome, tryPool } from './trials.js';

// These are the fields of `--json`. A figure is null where nothing was there to measure.

export interface AllocatorAnalysis extends PoolOutcome {
  /** The pages' size over `memoryBytes`. */
  readonly ratio: number | null;
  /** What `memoryBytes` adds to `compressedBytes`. */
  readonly overheadPercent: number | null;
}

export interface CodecAnalysis {
  readonly algorithm: string;
  /** With no allocator: a page that does not shrink counts as 4096 bytes, and a same-filled one as none. */
  readonly compressedBytes: number;
  readonly ratio: number | null;
  /** The mean CPU time for a page. */
  readonly compressMicroseconds: number | null;
  readonly decompressMicroseconds: number | null;
  readonly allocators: readonly AllocatorAnalysis[];
}

export interface Analysis {
  readonly file: string;
  /** Null for a sample of a pipe. */
  readonly sizeBytes: number | null;
  /** If so, every other figure describes the sample. */
  readonly sampled: boolean;
  readonly pages: number;
  readonly sameFilledPages: number;
  readonly algorithms: readonly CodecAnalysis[];
}

const quotient = (dividend: number, divisor: number): number | null =>
  divisor > 0 ? dividend / divisor : null;

export async function analyze(source: PageSource): Promise<Analysis> {
  const trials = probeCodecLibraries()
    .filter(({ library }) => library !== undefined)
    .map(({ codec }) => new CodecTrial(codec));
  const { pages, sameFilledPages } = await compressAll(source, trials);
  const bar = new ProgressBar('Allocating');
  let done = 0;
  try {
    const algorithms = trials.map((trial) => {
      const outcomes = poolNames.map((allocator) => {
        bar.update(done++, trials.length * poolNames.length, `${trial.name} in ${allocator}`);
        return tryPool(allocator, trial.pagesBySize);
      });
      return summarize(trial, outcomes, pages, pages - sameFilledPages);
    });
    const sizeBytes = source.isSample ? (source.sizeBytes ?? null) : source.readBytes;
    return { file: source.name, sizeBytes, sampled: source.isSample, pages, sameFilledPages, algorithms };
  } finally {
    bar.finish();
  }
}

async function compressAll(
  source: PageSource,
  trials: readonly CodecTrial[],
): Promise<Pick<Analysis, 'pages' | 'sameFilledPages'>> {
  const bar = new ProgressBar('Compressing');
  const counts = { pages: 0, sameFilledPages: 0 };
  try {
    for (;;) {
      bar.update(source.readBytes, source.plannedBytes, formatSize(source.readBytes));
      const length = await source.nextBatch();
      if (length === 0) return counts;
      const batch = Array.from({ length }, (_, page) => source.batch.address + page * PAGE_BYTES);
      const varied = batch.filter((page) => !isSameFilled(page));
      if (varied.length > 0) for (const trial of trials) trial.add(varied);
      counts.pages += length;
      counts.sameFilledPages += length - varied.length;
    }
  } finally {
    bar.finish();
    for (const trial of trials) trial.dispose();
  }
}

function summarize(
  { name, pagesBySize, compressMs, decompressMs }: CodecTrial,
  outcomes: readonly PoolOutcome[],
  pages: number,
  variedPages: number,
): CodecAnalysis {
  const compressedBytes = pagesBySize.reduce((sum, count, sizeBytes) => sum + count * sizeBytes, 0);
  return {
    algorithm: name,
    compressedBytes,
    ratio: quotient(pages * PAGE_BYTES, compressedBytes),
    compressMicroseconds: quotient(1000 * compressMs, variedPages),
    decompressMicroseconds: quotient(1000 * decompressMs, variedPages - pagesBySize[PAGE_BYTES]),
    allocators: outcomes.map((outcome) => ({
      ...outcome,
      ratio: quotient(pages * PAGE_BYTES, outcome.memoryBytes),
      overheadPercent: quotient(
        100 * (outcome.memoryBytes - outcome.compressedBytes),
        outcome.compressedBytes,
      ),
    })),
  };
}
