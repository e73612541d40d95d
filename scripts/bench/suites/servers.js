import { execFileSync } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { CONTENDERS, lastNumbers, numbersIn, runContenders } from '../support/contenders.js';
import { median } from '../support/statistics.js';
import { describeGuest, EMULATION_NOTE } from '../support/swap-guest.js';

export const title = 'Real servers that hold more than fits';
export const docsPage = 'zswap.md';

const here = (name) => join(import.meta.dirname, '../servers', name);
const FULL = {
  guestMiB: 4096,
  dataMiB: 450,
  idle_redis: 5,
  idle_java: 1,
  busy_copies: 4,
  seconds: 20,
  rounds: 3,
};
const QUICK = {
  guestMiB: 768,
  dataMiB: 80,
  idle_redis: 4,
  idle_java: 1,
  busy_copies: 3,
  seconds: 3,
  rounds: 1,
};
const mib = (kib) => Math.round(kib / 1024);

function speedsOf(output, ...labels) {
  return labels.flatMap((label) => {
    const rounds = numbersIn(output, label);
    return [Math.round(median(rounds.map(([rate]) => rate))), median(rounds.map(([, p99Ms]) => p99Ms))];
  });
}

function memoryOf(output, label) {
  const [swappedKiB, ...parts] = lastNumbers(output, `memory ${label}`);
  const takenKiB = parts.reduce((sum, kib) => sum + kib);
  return [swappedKiB, ...parts, takenKiB].map(mib);
}

const endOf = (output) => [
  mib(Math.max(...numbersIn(output, 'held starting').flat())),
  output.includes('ended by a kill') ? 'A kill' : 'A stall',
];

export async function run({ quick, scratch, log }) {
  const { guestMiB, dataMiB, ...settings } = quick ? QUICK : FULL;
  log('making the documents');
  const keys = Number(execFileSync('/usr/bin/python3', [here('documents.py'), scratch, dataMiB]));
  execFileSync('javac', ['-d', scratch, here('DocumentCache.java')]);
  log('running the servers in three guests');
  const script = readFileSync(here('servers.sh'), 'utf8');
  const share = join(scratch, 'stages');
  const runs = Object.keys(CONTENDERS).map(async (contender) => {
    const variables = { ...settings, contender, keys, data: scratch };
    const guest = {
      memoryMiB: guestMiB,
      share,
      logPath: join(scratch, `${contender}.log`),
      mayHangAfter: 'growing',
    };
    try {
      return [contender, await runContenders(script, variables, guest)];
    } catch (error) {
      writeFileSync(join(share, 'failed'), '');
      throw error;
    }
  });
  await Promise.allSettled(runs);
  const outputs = Object.fromEntries(await Promise.all(runs));
  const rowsOf = (figures) =>
    Object.entries(outputs).map(([name, output]) => [CONTENDERS[name], ...figures(output)]);
  const [heldMiB, ramMiB] = ['held loaded', 'ram'].map((label) => mib(lastNumbers(outputs.lz4, label)[0]));
  return {
    method:
      `In ${describeGuest(guestMiB)}, of which ${ramMiB} MiB are usable, servers hold ${heldMiB} MiB of JSON ` +
      `documents with real text. ${settings.idle_redis} Redis servers and a JVM are idle. One more Redis is read at ` +
      `random by \`redis-benchmark\`, and SQLite has ${settings.busy_copies} databases in memory, whose rows are read ` +
      'at random, and one in ten changed. uzram has the shipped `uzram.conf`. Kernel zram has the same size, no ' +
      'limit, and `vm.page-cluster=0`. Each has a guest, timed while the others idle. After each step of loading all servers ' +
      'rest, and uzram is hurried through its grouping. The busy servers then read their data once, and their figures ' +
      `are medians of the ${settings.rounds} rounds that follow. Next, the oldest idle Redis gets ` +
      `${settings.seconds * 1000} requests. Last, idle Redis servers are added, with a rest after each, until the ` +
      `kernel kills something or the host stalls for two minutes. ${EMULATION_NOTE}`,
    tables: [
      {
        caption: 'The busy servers:',
        columns: ['Swap', 'Redis, requests/s', 'p99, ms', 'SQLite, requests/s', 'p99, ms'],
        rows: rowsOf((output) => speedsOf(output, 'redis', 'sqlite')),
      },
      {
        caption: 'An idle Redis that is wanted again:',
        columns: ['Swap', 'Requests/s', 'p99, ms'],
        rows: rowsOf((output) => speedsOf(output, 'woken')),
      },
      ...Object.entries({ loaded: 'at rest', settled: 'while the busy servers work' }).map(
        ([label, when]) => ({
          caption: `Memory ${when}, in MiB:`,
          columns: ['Swap', 'Swapped', 'Pool', 'zswap', 'Daemon', 'All taken'],
          rows: rowsOf((output) => memoryOf(output, label)),
        }),
      ),
      {
        caption: 'The most that the servers held:',
        columns: ['Swap', 'MiB', 'Ended by'],
        rows: rowsOf(endOf),
      },
    ],
    targets: [],
  };
}
