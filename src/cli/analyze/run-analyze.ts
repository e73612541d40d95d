import { isatty } from 'node:tty';
import { parseSize } from '../../control/values.js';
import { messageOf } from '../../linux/errno.js';
import { PAGE_BYTES } from '../../linux/memory.js';
import { CommandError, EXIT_USAGE } from '../errors.js';
import { formatSize } from '../format.js';
import { analyze } from './analysis.js';
import { PageSource } from './page-source.js';
import { formatReport, recommend } from './report.js';

/** Every codec in turn takes about a minute for this much. */
const SLOW_BYTES = 2 ** 30;

export interface AnalyzeOptions {
  readonly json?: boolean;
  readonly sample?: string;
}

function parseSamplePages(text: string): number {
  try {
    const sizeBytes = parseSize(text);
    if (sizeBytes < PAGE_BYTES) throw new Error(`${text} is less than a page: give a size such as 256M`);
    return Math.ceil(sizeBytes / PAGE_BYTES);
  } catch (error) {
    throw new CommandError(`--sample: ${messageOf(error)}`, EXIT_USAGE);
  }
}

export async function runAnalyze(path: string, { json, sample }: AnalyzeOptions): Promise<void> {
  const source = new PageSource(path, sample === undefined ? Infinity : parseSamplePages(sample));
  try {
    const sizeBytes = source.sizeBytes ?? 0;
    if (sample === undefined && sizeBytes > SLOW_BYTES && isatty(2)) {
      process.stderr.write(`Reading all ${formatSize(sizeBytes)}; --sample 256M gives a quick estimate.\n`);
    }
    const analysis = await analyze(source);
    const recommendation = recommend(analysis);
    process.stdout.write(
      json
        ? `${JSON.stringify({ ...analysis, recommendation }, null, 2)}\n`
        : formatReport(analysis, recommendation),
    );
  } finally {
    source.close();
  }
}
