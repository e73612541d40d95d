import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { fill, randomReads, verify, whileReading } from '../support/clients.js';
import { policyCounters, policySettled, startPolicy } from '../support/policy.js';
import { MIB, PAGE_BYTES, startUzram } from '../support/servers.js';
import { interleavedMedians } from '../support/statistics.js';

export const title = 'The tiering policy';

const COLD_SECONDS = 4;
const FILL_ROUNDS = 3;
const STRAY_SHARE = 0.01;
const TIERS = ['fast', 'recompressed', 'grouped', 'backing'];

/**
 * Reads the middle tenth of the device over and over, each page once a second, with a few strays anywhere.
 * After `warmUp`, gives each tier's percentage of the reads. Same-filled pages are in no tier.
 */
function readHotTenth(uzram, { corpus, quick }, warmUp) {
  const hotPages = Math.floor(corpus.sizeBytes / PAGE_BYTES / 10);
  const hotBytes = hotPages * PAGE_BYTES;
  const hot = { rw: 'randread', bs: '4k', offset: 4 * hotBytes, size: hotBytes, rate_iops: hotPages };
  const strays = { ...randomReads, rate_iops: Math.ceil(hotPages * STRAY_SHARE) };
  const measure = async () => {
    await warmUp();
    const before = await policyCounters(uzram);
    await sleep(quick ? 1000 : 4000);
    const after = await policyCounters(uzram);
    const reads = TIERS.map((tier) => after[`reads_${tier}`] - before[`reads_${tier}`]);
    const total = reads.reduce((sum, count) => sum + count);
    return {
      percents: reads.map((count) => (100 * count) / total),
      poolMiB: (await uzram.memory()).usedBytes / MIB,
    };
  };
  return whileReading(uzram, strays, () => whileReading(uzram, hot, measure));
}

async function withoutLimit(context) {
  const uzram = await startWithLimit(context, 0);
  await fill(uzram, context.corpus);
  const hotTenth = await readHotTenth(uzram, context, async () => {
    await startPolicy(uzram, COLD_SECONDS);
    await policySettled(uzram, COLD_SECONDS, (STRAY_SHARE * context.corpus.sizeBytes) / PAGE_BYTES);
  });
  await uzram.stop();
  return hotTenth;
}

/** With no limit, it has no policy and no backing file either. */
function startWithLimit(context, limitBytes) {
  const limited = [
    '--auto',
    '--mem-limit',
    `${limitBytes}`,
    '--backing-dev',
    join(context.scratch, 'backing'),
  ];
  const flags = ['--algorithm', 'lz4', ...(limitBytes > 0 ? limited : [])];
  return startUzram(context, { sizeBytes: context.corpus.sizeBytes, flags });
}

async function timeFill(context, limitBytes) {
  const uzram = await startWithLimit(context, limitBytes);
  const cpuBefore = uzram.cpuSeconds();
  const seconds = await fill(uzram, context.corpus);
  const cpuSeconds = uzram.cpuSeconds() - cpuBefore;
  await uzram.stop();
  return { seconds, cpuSeconds };
}

async function throughLimit(context, limitBytes) {
  const { corpus, quick } = context;
  const uzram = await startWithLimit(context, limitBytes);
  await fill(uzram, corpus);
  await verify(uzram, corpus);
  const [, , writtenBlocks] = await uzram.columns('bd_stat');
  const hotTenth = await readHotTenth(uzram, context, () => sleep(quick ? 3000 : 10_000));
  await verify(uzram, corpus);
  const [, failedWrites] = await uzram.columns('io_stat');
  return {
    ...(await uzram.memory()),
    failedWrites,
    writtenBytes: writtenBlocks * PAGE_BYTES,
    hotTenth,
  };
}

export async function run(context) {
  const corpusMiB = context.corpus.sizeBytes / MIB;
  const limitMiB = (corpusMiB * 48) / 512;
  context.log('filling, with a limit and without');
  const rounds = context.quick ? 1 : FILL_ROUNDS;
  const fills = await interleavedMedians([0, limitMiB * MIB], rounds, (bytes) => timeFill(context, bytes));
  context.log(`through a limit of ${limitMiB} MiB`);
  const limited = await throughLimit(context, limitMiB * MIB);
  context.log('a hot tenth, and no limit');
  const hotRuns = [
    ['no limit', await withoutLimit(context)],
    [`${limitMiB} MiB limit`, limited.hotTenth],
  ];
  return {
    method:
      `nbdcopy writes the ${corpusMiB} MiB corpus through a \`mem_limit\` of ${limitMiB} MiB with \`--auto\` and an ` +
      `encrypted backing file, and every byte is read back and compared. Times are medians of ${rounds}. For the ` +
      `hot tenth, fio reads each of its pages once a second, and ${100 * STRAY_SHARE}% more fall anywhere. With the ` +
      `limit, that tenth starts out on the backing file; without, pages go cold after ${COLD_SECONDS} s. Reads are ` +
      'counted once the policy has had time to adapt.',
    tables: [
      {
        columns: ['Device', 'Fill, s', "The daemon's CPU time, s"],
        rows: fills.map(({ seconds, cpuSeconds }, at) => [hotRuns[at][0], seconds, cpuSeconds]),
      },
      {
        caption: 'Where reads were served from, with a hot tenth:',
        columns: ['Device', ...TIERS.map((tier) => `${tier}, %`), 'Pool, MiB'],
        rows: hotRuns.map(([label, { percents, poolMiB }]) => [label, ...percents, poolMiB]),
      },
    ],
    targets: [
      {
        name: 'Time to fill, with the limit over without',
        value: fills[1].seconds / fills[0].seconds,
        atMost: 3,
      },
      { name: 'Failed writes', value: limited.failedWrites, atMost: 0 },
      { name: 'mem_used_max', value: limited.peakBytes / MIB, unit: 'MiB', atMost: limitMiB },
      {
        name: 'Written to the backing file',
        value: limited.writtenBytes / MIB,
        unit: 'MiB',
        atMost: corpusMiB / 2,
      },
      ...hotRuns.map(([label, { percents }]) => ({
        name: `Reads from the fast tier, ${label}`,
        value: percents[0],
        unit: '%',
        atLeast: 95,
      })),
    ],
  };
}
