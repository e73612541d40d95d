import { fill, fio, randomReads, randomWrites } from '../support/clients.js';
import { MIB, PAGE_BYTES, startUzram } from '../support/servers.js';
import { interleavedMedians } from '../support/statistics.js';

export const title = 'Ten times the data';

const COPIES = 10;
const loads = [
  ['4 KiB random read, depth 1, µs a request', randomReads],
  ['4 KiB random read, depth 32, µs a request', { ...randomReads, iodepth: 32 }],
  ['4 KiB random write, depth 32, µs a request', { ...randomWrites, iodepth: 32 }],
];

async function startFilled(context, copies) {
  const sizeBytes = copies * context.corpus.sizeBytes;
  const uzram = await startUzram(context, { sizeBytes, flags: ['--algorithm', 'lz4'] });
  const idleBytes = await uzram.settledResidentBytes();
  await fill(uzram, context.corpus, copies);
  const growthBytes = (await uzram.settledResidentBytes()) - idleBytes;
  const { originalBytes, usedBytes } = await uzram.memory();
  if (originalBytes !== sizeBytes)
    throw new Error(`the device holds ${originalBytes} bytes, not ${sizeBytes}`);
  const pages = sizeBytes / PAGE_BYTES;
  return { ...uzram, poolBytesPerPage: usedBytes / pages, residentBytesPerPage: growthBytes / pages };
}

export async function run(context) {
  const [rounds, seconds] = context.quick ? [1, 0.3] : [5, 1];
  const daemons = [await startFilled(context, 1), await startFilled(context, COPIES)];
  const rows = [
    ['mem_used_total, bytes a page', ...daemons.map((daemon) => daemon.poolBytesPerPage)],
    ['RSS growth, bytes a page', ...daemons.map((daemon) => daemon.residentBytesPerPage)],
  ];
  for (const [label, job] of loads) {
    const measure = (uzram, round) => fio(uzram, { ...job, randseed: round + 1 }, seconds);
    const rates = await interleavedMedians(daemons, rounds, measure);
    rows.push([label, ...rates.map(({ iops }) => 1e6 / iops)]);
  }
  const corpusMiB = context.corpus.sizeBytes / MIB;
  return {
    method:
      `One lz4 device holds the corpus once, and another ${COPIES} times; uzram does not share equal pages. ` +
      `fio's requests fall anywhere on each. Times are medians of ${rounds} interleaved rounds of ${seconds} s.`,
    tables: [{ columns: ['Measure', `${corpusMiB} MiB stored`, `${COPIES * corpusMiB} MiB stored`], rows }],
    targets: rows.map(([label, small, large]) => ({
      name: `${label}: large over small`,
      value: large / small,
      unit: 'x',
      atMost: 1.2,
    })),
  };
}
