import { once } from 'node:events';
import { Worker } from 'node:worker_threads';
import { PageSource } from '../../../dist/cli/analyze/page-source.js';
import { outputBoundBytes } from '../../../dist/codec/codec.js';
import { createCodec } from '../../../dist/codec/registry.js';
import { isSameFilled } from '../../../dist/codec/same-filled.js';
import { PAGE_BYTES, Region } from '../../../dist/linux/memory.js';
import { poolNames } from '../../../dist/pool/registry.js';
import { interleavedMedians } from '../support/statistics.js';

export const title = 'Allocators';
export const docsPage = 'allocators.md';

const REWRITES_PER_PAGE = 2;
const MAX_FRESH_OVERHEAD = { zsmalloc: 1.05, vstore: 1.05, zblock: 1.15, ztree: 1.15, xvmalloc: 1.15 };
const RATIO_RANGES = { zbud: { atLeast: 1.6, atMost: 2 }, z3fold: { atLeast: 2.1, atMost: 3 } };

/** The zstd size of each page that needs the pool. */
async function compressedSizes(path) {
  const source = new PageSource(path);
  const codec = createCodec({ name: 'zstd' });
  const output = new Region(outputBoundBytes(PAGE_BYTES));
  const sizes = [];
  for (let pages; (pages = await source.nextBatch()) > 0;) {
    for (let page = 0; page < pages; page++) {
      const address = source.batch.address + page * PAGE_BYTES;
      if (!isSameFilled(address))
        sizes.push(codec.compress(address, PAGE_BYTES, output.address) || PAGE_BYTES);
    }
  }
  source.close();
  codec.dispose();
  return Uint16Array.from(sizes);
}

async function runTrial(name, sizes) {
  const workerData = { name, sizes, rewritesPerPage: REWRITES_PER_PAGE };
  const worker = new Worker(new URL('../allocators/trial.js', import.meta.url), { workerData });
  const [[figures]] = await Promise.all([once(worker, 'message'), once(worker, 'exit')]);
  return figures;
}

function targetsOf({ name, ratio, fresh, compacted }) {
  const target = (what, value, bounds) => ({ name: `${name}, ${what}`, value, unit: 'x', ...bounds });
  return [
    name in MAX_FRESH_OVERHEAD &&
      target('memory over data, fresh', fresh, { atMost: MAX_FRESH_OVERHEAD[name] }),
    name === 'zsmalloc' && target('memory over data, compacted', compacted, { atMost: 1.06 }),
    name in RATIO_RANGES && target('ratio', ratio, RATIO_RANGES[name]),
  ].filter(Boolean);
}

export async function run({ quick, corpus, log }) {
  const rounds = quick ? 1 : 3;
  const sizes = await compressedSizes(corpus.path);
  const medians = await interleavedMedians(poolNames, rounds, (name, round) => {
    log(`${name}, round ${round + 1} of ${rounds}`);
    return runTrial(name, sizes);
  });
  const results = medians.map((figures, index) => ({
    name: poolNames[index],
    ratio: corpus.sizeBytes / figures.freshBytes,
    ...figures,
  }));
  const overheadsOf = ({ fresh, churned, halved, compacted }) => [fresh, churned, halved, compacted];
  const stages = ['Fresh', 'Churned', 'Half discarded', 'Then compacted'];
  return {
    method:
      `Each pool is filled with the zstd sizes of ${corpus.sizeBytes / 2 ** 20} MiB of real memory pages. ` +
      `Churn then rewrites pages at random, ${REWRITES_PER_PAGE} times as many as there are, with the sizes of others. ` +
      'The discards hit a fresh pool, at random. Times are for one allocation or free during the fill and the churn, ' +
      `with page faults and system calls; each is the median of ${rounds} ${rounds === 1 ? 'run' : 'runs'}.`,
    tables: [
      {
        caption:
          'The ratio is `orig_data_size` over `mem_used_total` when fresh. ' +
          'The next four columns are `mem_used_total` over `compr_data_size`.',
        columns: ['Allocator', 'Ratio', ...stages, 'Median µs', 'p99.9 µs', 'Worst µs'],
        rows: results.map((each) => [
          each.name,
          each.ratio,
          ...overheadsOf(each),
          each.medianUs,
          each.tailUs,
          each.worstUs,
        ]),
      },
    ],
    charts: [
      {
        name: 'allocator-overhead',
        title: 'Memory on top of the compressed data',
        unit: '%',
        series: stages,
        groups: results.map((each) => ({
          label: each.name,
          values: overheadsOf(each).map((overhead) => 100 * (overhead - 1)),
        })),
      },
    ],
    targets: results.flatMap(targetsOf),
  };
}
