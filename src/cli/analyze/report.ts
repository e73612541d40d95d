import { DEFAULT_CODEC } from '../../codec/registry.js';
import { PAGE_BYTES } from '../../linux/memory.js';
import { DEFAULT_POOL } from '../../pool/registry.js';
import { formatSize } from '../format.js';
import type { AllocatorAnalysis, Analysis, CodecAnalysis } from './analysis.js';

/** A slower codec has to beat a faster one's size by more than this factor. */
const WORTHWHILE_CODEC_GAIN = 1.15;
const WORTHWHILE_POOL_GAIN = 1.02;
const WORTHWHILE_RATIO = 1.1;
/** In a smaller pool, the part-filled pages of each size class are much of the overhead. */
const TELLING_POOL_BYTES = 32 * 2 ** 20;

interface Recommendation {
  readonly algorithm: string;
  readonly allocator: string;
  /** Sentences for people. */
  readonly reasons: readonly string[];
}

const leastBy = <Item>(items: readonly Item[], cost: (item: Item) => number): Item =>
  items.reduce((least, item) => (cost(item) < cost(least) ? item : least));

const roundTripMicroseconds = (codec: CodecAnalysis): number =>
  (codec.compressMicroseconds ?? 0) + (codec.decompressMicroseconds ?? 0);

const percentOf = (share: number): string => `${Math.round(100 * share)}%`;

export function recommend({ pages, sameFilledPages, algorithms }: Analysis): Recommendation {
  const defaults = { algorithm: DEFAULT_CODEC, allocator: DEFAULT_POOL };
  if (pages === sameFilledPages) {
    const finding =
      pages === 0 ? 'There is no data' : 'Every page is one repeated word, which takes no pool memory';
    return { ...defaults, reasons: [`${finding}, so the defaults will do.`] };
  }
  const densest = leastBy(algorithms, (codec) => codec.compressedBytes);
  if ((densest.ratio ?? 0) < WORTHWHILE_RATIO) {
    return {
      ...defaults,
      reasons: ['This data hardly compresses: uzram would save next to no memory on it.'],
    };
  }
  const denseEnough = algorithms.filter(
    (codec) => codec.compressedBytes <= densest.compressedBytes * WORTHWHILE_CODEC_GAIN,
  );
  const chosen = leastBy(denseEnough, roundTripMicroseconds);
  const reasons = [
    ...explainCodec(chosen, leastBy(algorithms, roundTripMicroseconds)),
    ...explainPool(chosen),
  ];
  if (chosen.compressedBytes < TELLING_POOL_BYTES) {
    reasons.push('This makes a small pool: in a large one, the overheads are lower.');
  }
  return { algorithm: chosen.algorithm, allocator: DEFAULT_POOL, reasons };
}

function explainCodec(chosen: CodecAnalysis, fastest: CodecAnalysis): string[] {
  const margin = percentOf(WORTHWHILE_CODEC_GAIN - 1);
  const reason = `${chosen.algorithm} is the fastest algorithm within ${margin} of the smallest size.`;
  if (chosen === fastest) return [reason];
  const speedUp = (roundTripMicroseconds(chosen) / roundTripMicroseconds(fastest)).toFixed(1);
  const growth = percentOf(fastest.compressedBytes / chosen.compressedBytes - 1);
  return [
    reason,
    `If latency matters more, ${fastest.algorithm} is ${speedUp} times as fast and ${growth} larger.`,
  ];
}

function explainPool({ allocators }: CodecAnalysis): string[] {
  const reason = `${DEFAULT_POOL} can compact, so it stays dense when data is discarded.`;
  const densest = leastBy(allocators, (outcome) => outcome.memoryBytes);
  const defaultBytes = allocators.find(({ allocator }) => allocator === DEFAULT_POOL)?.memoryBytes ?? 0;
  if (defaultBytes <= densest.memoryBytes * WORTHWHILE_POOL_GAIN) return [reason];
  const saving = percentOf(1 - densest.memoryBytes / defaultBytes);
  return [reason, `For data that is written once, ${densest.allocator} takes ${saving} less memory.`];
}

type Cells = readonly string[];

const figure = (value: number | null, decimals: number, unit = ''): string =>
  value === null ? '-' : value.toFixed(decimals) + unit;

const countPages = (pages: number): string =>
  `${pages.toLocaleString('en-US')} page${pages === 1 ? '' : 's'}`;

/** Names to the left, figures to the right. */
function table(lines: readonly Cells[]): string {
  const widths = lines[0].map((_, column) => Math.max(...lines.map((cells) => cells[column].length)));
  const pad = (cell: string, column: number): string =>
    column === 0 ? cell.padEnd(widths[0]) : cell.padStart(widths[column]);
  return lines.map((cells) => cells.map(pad).join('  ')).join('\n');
}

function describeInput({ file, sizeBytes, sampled, pages, sameFilledPages }: Analysis): string {
  const readSize = formatSize(pages * PAGE_BYTES);
  const extent =
    sizeBytes === null
      ? `the first ${readSize}`
      : (sampled ? `a sample of ${readSize} from ` : '') + formatSize(sizeBytes);
  return `${file}: ${extent}, ${countPages(pages)}, ${sameFilledPages.toLocaleString('en-US')} same-filled`;
}

function describeCodecs({ algorithms }: Analysis): string {
  return table([
    ['ALGORITHM', 'COMPRESSED', 'RATIO', 'COMPRESS/PAGE', 'DECOMPRESS/PAGE'],
    ...algorithms.map((codec) => [
      codec.algorithm,
      formatSize(codec.compressedBytes),
      figure(codec.ratio, 2),
      figure(codec.compressMicroseconds, 1, ' µs'),
      figure(codec.decompressMicroseconds, 1, ' µs'),
    ]),
  ]);
}

function describeAllocators({ algorithms }: Analysis, chosenAlgorithm: string): string {
  const { algorithm, allocators } =
    algorithms.find((codec) => codec.algorithm === chosenAlgorithm) ?? algorithms[0];
  const memoryOf = ({ estimated, memoryBytes }: AllocatorAnalysis): string =>
    (estimated ? '~' : '') + formatSize(memoryBytes);
  const ratios = table([
    ['ALLOCATOR', ...algorithms.map((codec) => codec.algorithm)],
    ...allocators.map(({ allocator }, row) => [
      allocator,
      ...algorithms.map((codec) => figure(codec.allocators[row].ratio, 2)),
    ]),
  ]);
  const details = table([
    ['ALLOCATOR', 'MEMORY', 'OVERHEAD', 'STORE/PAGE'],
    ...allocators.map((outcome) => [
      outcome.allocator,
      memoryOf(outcome),
      figure(outcome.overheadPercent, 1, '%'),
      figure(outcome.storeMicroseconds, 2, ' µs'),
    ]),
  ]);
  return `Ratio in a freshly filled pool:\n${ratios}\n\nWith ${algorithm}:\n${details}`;
}

export function formatReport(analysis: Analysis, { algorithm, allocator, reasons }: Recommendation): string {
  const hasFigures = analysis.pages > analysis.sameFilledPages;
  const advice = [`Recommended: uzram serve --algorithm ${algorithm} --pool ${allocator}`, ...reasons];
  const sections = [
    describeInput(analysis),
    ...(hasFigures ? [describeCodecs(analysis), describeAllocators(analysis, algorithm)] : []),
    advice.join('\n  '),
  ];
  return `${sections.join('\n\n')}\n`;
}
