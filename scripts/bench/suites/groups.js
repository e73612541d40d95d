import { join } from 'node:path';
import { fill, fio, randomReads, verify } from '../support/clients.js';
import { kernelUsedBytes } from '../support/kernel-zram.js';
import { policySettled, startPolicy } from '../support/policy.js';
import { runProgram } from '../support/programs.js';
import { MIB, startUzram } from '../support/servers.js';
import { interleavedMedians } from '../support/statistics.js';

export const title = 'Cold pages in groups';

const COLD_SECONDS = 1;
const SLACK_MIB = 24;

const usedMiB = async (uzram) => (await uzram.memory()).usedBytes / MIB;

async function singlePageMiB(context) {
  const uzram = await startUzram(context, {
    sizeBytes: context.corpus.sizeBytes,
    flags: ['--algorithm', 'zstd'],
  });
  await fill(uzram, context.corpus);
  const used = await usedMiB(uzram);
  await uzram.stop();
  return used;
}

export async function run(context) {
  const { corpus, quick, log } = context;
  const [rounds, seconds] = quick ? [1, 0.3] : [3, 1];
  const kernel = await kernelUsedBytes(context);
  const singlePages = await singlePageMiB(context);

  const attributes = { recomp_algorithm: 'algo=zstd priority=1', algorithm_params: 'priority=1 level=9' };
  const uzram = await startUzram(context, {
    sizeBytes: corpus.sizeBytes,
    flags: ['--algorithm', 'lz4'],
    attributes,
  });
  const idleBytes = await uzram.settledResidentBytes();
  await fill(uzram, corpus);
  const written = await usedMiB(uzram);
  log('grouping');
  await uzram.set('idle', 'all');
  await uzram.set('recompress', 'type=idle group=16');
  await uzram.set('compact', 1);
  const grouped = await usedMiB(uzram);
  const growth = ((await uzram.settledResidentBytes()) - idleBytes) / MIB;
  const readCold = (server, round) => fio(server, { ...randomReads, randseed: round + 1 }, seconds);
  const [coldReads] = await interleavedMedians([uzram], rounds, readCold);

  log('rewriting half, and waiting for the policy');
  await startPolicy(uzram, COLD_SECONDS);
  await runProgram('/usr/bin/python3', [
    join(import.meta.dirname, '../support/rewrite-half.py'),
    uzram.uri,
    corpus.path,
  ]);
  await policySettled(uzram, COLD_SECONDS);
  const settled = await usedMiB(uzram);
  await verify(uzram, corpus);

  const corpusMiB = corpus.sizeBytes / MIB;
  const sizes = [
    ['kernel zram, lz4', kernel.lz4 / MIB],
    ['kernel zram, zstd', kernel.zstd / MIB],
    ['uzram, lz4', written],
    ['uzram, zstd', singlePages],
    ['uzram, grouped', grouped],
    ['uzram, half rewritten and settled', settled],
  ];
  return {
    method:
      `The ${corpusMiB} MiB corpus is written with lz4, recompressed with zstd at level 9 and \`group=16\`, and ` +
      `compacted. fio reads it at random, 4 KiB at depth 1 (the median of ${rounds} rounds of ${seconds} s). ` +
      'Then, with `auto` on, a random half of the pages is written again with the same bytes, and the pool is ' +
      'measured once the policy has nothing left to do.',
    tables: [
      {
        columns: ['Pool', 'mem_used_total, MiB', 'Ratio'],
        rows: sizes.slice(-2).map(([label, size]) => [label, size, corpusMiB / size]),
      },
    ],
    charts: [
      {
        name: 'density',
        title: `Memory taken by ${corpusMiB} MiB of real pages, lower is better`,
        unit: 'MiB',
        series: ['uzram', 'kernel zram'],
        groups: sizes.map(([label, size]) => ({
          label,
          values: label.startsWith('uzram') ? [size] : [null, size],
        })),
      },
    ],
    targets: [
      {
        name: "Grouped pool over kernel zram's with zstd",
        value: (grouped * MIB) / kernel.zstd,
        unit: 'x',
        atMost: 0.8,
      },
      {
        name: `RSS growth, against 1.05 times the grouped pool plus ${SLACK_MIB} MiB`,
        value: growth,
        unit: 'MiB',
        atMost: 1.05 * grouped + SLACK_MIB,
      },
      { name: 'p99 of cold random reads', value: coldReads.p99Us, unit: 'µs', atMost: 300 },
      { name: 'Settled pool over single-page zstd', value: settled / singlePages, unit: 'x', atMost: 1 },
    ],
  };
}
