import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { corpusOfProgram, shuffledCorpus } from '../corpus.js';
import { fill, fio, randomReads, verify } from '../support/clients.js';
import { kernelUsedBytes } from '../support/kernel-zram.js';
import { policySettled, startPolicy } from '../support/policy.js';
import { runProgram } from '../support/programs.js';
import { MIB, startUzram } from '../support/servers.js';
import { interleavedMedians } from '../support/statistics.js';

export const title = 'Cold pages in groups';

const COLD_SECONDS = 1;
const SLACK_MIB = 24;

/** The pool and all tables. */
async function usedMiB(uzram) {
  const { memoryUsedBytes, tableBytes } = await uzram.stats();
  return (memoryUsedBytes + tableBytes) / MIB;
}

async function singlePageMiB(context, corpus) {
  const uzram = await startUzram(context, { sizeBytes: corpus.sizeBytes, flags: ['--algorithm', 'zstd'] });
  await fill(uzram, corpus);
  const used = await usedMiB(uzram);
  await uzram.stop();
  return used;
}

function startWithSecondary(context, { sizeBytes }) {
  const attributes = { recomp_algorithm: 'algo=zstd priority=1', algorithm_params: 'priority=1 level=9' };
  return startUzram(context, { sizeBytes, flags: ['--algorithm', 'lz4'], attributes });
}

async function fillAndGroup(uzram, corpus) {
  await fill(uzram, corpus);
  const written = await usedMiB(uzram);
  await uzram.set('idle', 'all');
  await uzram.set('recompress', 'type=idle group=16');
  await uzram.set('compact', 1);
  return { written, grouped: await usedMiB(uzram) };
}

async function measureOrder(context, corpus, [rounds, seconds]) {
  const uzram = await startWithSecondary(context, corpus);
  const idleBytes = await uzram.settledResidentBytes();
  const { written, grouped } = await fillAndGroup(uzram, corpus);
  const growth = ((await uzram.settledResidentBytes()) - idleBytes) / MIB;
  const readCold = (server, round) => fio(server, { ...randomReads, randseed: round + 1 }, seconds);
  const [{ p99Us }] = await interleavedMedians([uzram], rounds, readCold);

  await startPolicy(uzram, COLD_SECONDS);
  const rewriteHalf = join(import.meta.dirname, '../support/rewrite-half.py');
  await runProgram('/usr/bin/python3', [rewriteHalf, uzram.uri, corpus.path]);
  await policySettled(uzram, COLD_SECONDS);
  await repackingDone(uzram);
  const settled = await usedMiB(uzram);
  await verify(uzram, corpus);
  await uzram.stop();
  return { written, grouped, growth, p99Us, settled };
}

/** The device repacks by itself, apart from the policy, and lets dead members wait a few seconds. */
async function repackingDone(uzram) {
  for (let before, now; (now = (await uzram.memory()).compressedBytes) !== before; before = now)
    await sleep(5000);
}

async function measureProgram(context, name) {
  const corpus = corpusOfProgram(context.corpus, name, context.scratch);
  const uzram = await startWithSecondary(context, corpus);
  const { grouped } = await fillAndGroup(uzram, corpus);
  await uzram.stop();
  const [sizeMiB, single] = [corpus.sizeBytes / MIB, await singlePageMiB(context, corpus)];
  return [name, sizeMiB, sizeMiB / single, sizeMiB / grouped];
}

export async function run(context) {
  const { corpus, quick, log, scratch } = context;
  const reads = quick ? [1, 0.3] : [3, 1];
  const kernel = await kernelUsedBytes(context);
  const kernelZstd = kernel.zstd / MIB;
  const singlePages = await singlePageMiB(context, corpus);
  log('in order');
  const inOrder = await measureOrder(context, corpus, reads);
  log('shuffled');
  const shuffled = await measureOrder(context, shuffledCorpus(corpus, scratch), reads);
  log('each program');
  const programs = [];
  for (const { name } of corpus.sources) programs.push(await measureProgram(context, name));

  const corpusMiB = corpus.sizeBytes / MIB;
  const orders = [
    ['in order', inOrder, 0.7],
    ['shuffled', shuffled, 0.8],
  ];
  const sizes = [
    ['kernel zram, lz4', kernel.lz4 / MIB],
    ['kernel zram, zstd', kernelZstd],
    ['uzram, lz4', inOrder.written],
    ['uzram, zstd', singlePages],
    ...orders.map(([order, { grouped }]) => [`uzram, grouped, ${order}`, grouped]),
  ];
  return {
    method:
      `The ${corpusMiB} MiB corpus is written with lz4, recompressed with zstd at level 9 and \`group=16\`, and ` +
      "compacted: once in the programs' own order, and once with its pages shuffled, which is the worst that swap " +
      `can do. fio reads it at random, 4 KiB at depth 1 (the median of ${reads[0]} rounds of ${reads[1]} s). ` +
      'Then, with `auto` on, a random half of the pages is written again with the same bytes, and the device ' +
      "is left to settle. uzram's sizes are its pool and all its tables; the kernel's are its pool alone.",
    tables: [
      {
        columns: ['Pages', 'Grouped, MiB', 'Over kernel zstd', 'p99 of reads, µs', 'Half rewritten, MiB'],
        rows: orders.map(([order, { grouped, p99Us, settled }]) => [
          order,
          grouped,
          grouped / kernelZstd,
          p99Us,
          settled,
        ]),
      },
      { columns: ['Program', 'MiB', 'Ratio, zstd page by page', 'Ratio, grouped'], rows: programs },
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
    targets: orders.flatMap(([order, { grouped, growth, p99Us, settled }, atMost]) => [
      {
        name: `Grouped ${order}, over kernel zram with zstd`,
        value: grouped / kernelZstd,
        unit: 'x',
        atMost,
      },
      {
        name: `RSS growth ${order}, against 1.05 times the grouped size plus ${SLACK_MIB} MiB`,
        value: growth,
        unit: 'MiB',
        atMost: 1.05 * grouped + SLACK_MIB,
      },
      { name: `p99 of cold random reads ${order}`, value: p99Us, unit: 'µs', atMost: 300 },
      {
        name: `Half rewritten ${order}, over single-page zstd`,
        value: settled / singlePages,
        unit: 'x',
        atMost: 1,
      },
    ]),
  };
}
