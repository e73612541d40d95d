import { fill, fio, randomReads, randomWrites } from '../support/clients.js';
import { runProgram } from '../support/programs.js';
import { MIB, startNbdkit, startUzram } from '../support/servers.js';
import { interleavedMedians, mediansOf } from '../support/statistics.js';

export const title = 'Speed beside nbdkit';

const loneReads = { label: '4 KiB random read, depth 1', job: randomReads };
const queuedReads = { label: '4 KiB random read, depth 32', job: { ...randomReads, iodepth: 32 } };
const queuedWrites = { label: '4 KiB random write, depth 32', job: { ...randomWrites, iodepth: 32 } };
const longReads = { label: '128 KiB sequential read, depth 8', job: { rw: 'read', bs: '128k', iodepth: 8 } };

// Writes come last, as they replace the real pages with fio's.
const matches = [
  {
    algorithm: 'lz4',
    parameters: [],
    loads: [
      { ...loneReads, atLeast: 1.2, tailAtMost: 2 },
      { ...queuedReads, atLeast: 1.2 },
      { ...longReads, atLeast: 0.7 },
      { ...queuedWrites, atLeast: 1 },
    ],
  },
  {
    algorithm: 'zstd',
    parameters: ['allocator=zstd'],
    loads: [loneReads, queuedReads, queuedWrites].map((load) => ({ ...load, atLeast: 2 })),
  },
];

async function play(context, { algorithm, parameters, loads }, { rounds, seconds }) {
  const { sizeBytes } = context.corpus;
  const servers = [
    await startUzram(context, { sizeBytes, flags: ['--algorithm', algorithm] }),
    await startNbdkit(context, { sizeBytes, parameters }),
  ];
  for (const server of servers) await fill(server, context.corpus);
  const results = [];
  for (const load of loads) {
    const label = `${algorithm}: ${load.label}`;
    context.log(label);
    const measure = (server, round) => fio(server, { ...load.job, randseed: round + 1 }, seconds);
    const [uzram, nbdkit] = await interleavedMedians(servers, rounds, measure);
    results.push({ ...load, label, uzram, nbdkit });
  }
  for (const server of servers) await server.stop();
  return results;
}

/** One process of either server can be a third slower than the next for all its life, so one pair says little. */
async function playAfresh(context, match, timing) {
  const runs = [];
  for (let start = 0; start < timing.starts; start++) runs.push(await play(context, match, timing));
  const medianOf = (load, server) => mediansOf(runs.map((results) => results[load][server]));
  return runs[0].map((result, load) => ({
    ...result,
    uzram: medianOf(load, 'uzram'),
    nbdkit: medianOf(load, 'nbdkit'),
  }));
}

function targetsOf({ label, uzram, nbdkit, atLeast, tailAtMost }) {
  const rate = { name: `${label}: IOPS over nbdkit's`, value: uzram.iops / nbdkit.iops, unit: 'x', atLeast };
  const tail = { name: `${label}: p99.9 over nbdkit's`, value: uzram.p999Us / nbdkit.p999Us, unit: 'x' };
  return tailAtMost === undefined ? [rate] : [rate, { ...tail, atMost: tailAtMost }];
}

export async function run(context) {
  const timing = context.quick
    ? { starts: 1, rounds: 1, seconds: 0.3 }
    : { starts: 3, rounds: 3, seconds: 1 };
  const results = [];
  for (const match of matches) results.push(...(await playAfresh(context, match, timing)));
  const versionOf = async (program) => (await runProgram(program, ['--version'])).trim().replace('-', ' ');
  return {
    method:
      `uzram on lz4 meets \`nbdkit memory\`, which does not compress, and uzram on zstd meets ` +
      `\`nbdkit memory allocator=zstd\` (${await versionOf('nbdkit')}). Each holds the ` +
      `${context.corpus.sizeBytes / MIB} MiB corpus. The nbd engine of ${await versionOf('fio')} drives them in ` +
      `turn over one Unix socket, and writes data that is 60% compressible. Figures are medians of ` +
      `${timing.rounds} interleaved rounds of ${timing.seconds} s, and of ${timing.starts} starts of the servers.`,
    tables: [
      {
        columns: ['Load', 'uzram, IOPS', 'nbdkit, IOPS', 'uzram p99.9, µs', 'nbdkit p99.9, µs'],
        rows: results.map(({ label, uzram, nbdkit }) => [
          label,
          uzram.iops,
          nbdkit.iops,
          uzram.p999Us,
          nbdkit.p999Us,
        ]),
      },
    ],
    charts: [
      {
        name: 'peers',
        title: 'Requests a second, higher is better',
        unit: 'thousands',
        series: ['uzram', 'nbdkit memory (uncompressed in the lz4 rows)'],
        groups: results.map(({ label, uzram, nbdkit }) => ({
          label,
          values: [uzram.iops / 1000, nbdkit.iops / 1000],
        })),
      },
    ],
    targets: results.flatMap(targetsOf),
  };
}
