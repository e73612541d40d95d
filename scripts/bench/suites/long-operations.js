import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { fill, fio, randomReads, verify, whileReading } from '../support/clients.js';
import { MIB, PAGE_BYTES, startUzram } from '../support/servers.js';
import { percentile } from '../support/statistics.js';

export const title = 'Reads during long operations';

/** The short operations are repeated, so that enough reads fall within them. */
function operationsOn({ corpus: { sizeBytes }, scratch }) {
  const discardSome = (uzram, round) =>
    fio(uzram, { rw: 'randtrim', bs: '4k', iodepth: 32, io_size: sizeBytes / 8, randseed: round + 1 });
  return [
    { attribute: 'idle', value: 'all', repeats: 40 },
    { attribute: 'compact', value: 1, repeats: 6, prepare: discardSome },
    {
      attribute: 'recompress',
      value: 'priority=1',
      attributes: { recomp_algorithm: 'algo=zstd priority=1' },
    },
    {
      attribute: 'writeback',
      value: `page_indexes=0-${sizeBytes / PAGE_BYTES - 1}`,
      flags: ['--backing-dev', join(scratch, 'backing')],
    },
  ];
}

/** From fio's log of each read's end, in whole milliseconds since 1970, and its latency in nanoseconds. */
function latenciesWithin(logPath, spans) {
  const latenciesMs = [];
  for (const [, endMs, latencyNs] of readFileSync(logPath, 'latin1').matchAll(/^(\d+), (\d+)/gm)) {
    const latencyMs = latencyNs / 1e6;
    const overlaps = ({ fromMs, toMs }) => endMs >= fromMs && endMs - latencyMs <= toMs;
    if (spans.some(overlaps)) latenciesMs.push(latencyMs);
  }
  return latenciesMs;
}

async function measure(context, { attribute, value, repeats = 1, prepare, flags = [], attributes }) {
  const { corpus, scratch } = context;
  const settings = { sizeBytes: corpus.sizeBytes, flags: ['--algorithm', 'lz4', ...flags], attributes };
  const uzram = await startUzram(context, settings);
  await fill(uzram, corpus);
  const logPrefix = join(scratch, attribute);
  const spans = [];
  await whileReading(uzram, { ...randomReads, write_lat_log: logPrefix, log_unix_epoch: 1 }, async () => {
    for (let round = 0; round < repeats; round++) {
      await prepare?.(uzram, round);
      const fromMs = Date.now();
      await uzram.set(attribute, value);
      spans.push({ fromMs, toMs: Date.now() });
    }
  });
  if (!prepare) await verify(uzram, corpus);
  await uzram.stop();
  const latenciesMs = latenciesWithin(`${logPrefix}_lat.1.log`, spans);
  return {
    attribute,
    repeats,
    meanMs: spans.reduce((sum, { fromMs, toMs }) => sum + toMs - fromMs, 0) / repeats,
    reads: latenciesMs.length,
    p99Ms: percentile(latenciesMs, 99),
    worstMs: percentile(latenciesMs, 100),
  };
}

export async function run(context) {
  const results = [];
  for (const operation of operationsOn(context)) {
    context.log(operation.attribute);
    results.push(await measure(context, operation));
  }
  return {
    method:
      `fio reads 4 KiB at random, at depth 1, from an lz4 device that holds the ` +
      `${context.corpus.sizeBytes / MIB} MiB corpus, and only the reads that overlap an operation count. ` +
      '`recompress` (to zstd) and `writeback` (to a file) are asked for every page, and an eighth of the device ' +
      'is discarded at random before each `compact`.',
    tables: [
      {
        columns: ['Operation', 'Runs', 'Mean run, ms', 'Reads meanwhile', 'Slowest read, ms'],
        rows: results.map((result) => [
          result.attribute,
          result.repeats,
          result.meanMs,
          result.reads,
          result.worstMs,
        ]),
      },
    ],
    targets: results.map(({ attribute, p99Ms }) => ({
      name: `p99 of reads during ${attribute}`,
      value: p99Ms,
      unit: 'ms',
      atMost: 5,
    })),
  };
}
