import { PAGE_BYTES } from '../../linux/memory.js';
import { formatSize } from '../format.js';
import type { AllocatorAnalysis, Analysis } from './analysis.js';
import type { Recommendation } from './recommend.js';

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
