import { setTimeout as sleep } from 'node:timers/promises';
import { fill, fio, randomReads } from '../support/clients.js';
import { startUzram } from '../support/servers.js';

export const title = "The access monitor's cost";

const SIZES = [
  ['1 GiB', 2 ** 30],
  ['1 TiB', 2 ** 40],
];
const READS_PER_SECOND = 200;

/** Each daemon's share of a CPU while `action` runs. */
async function cpuPercents(daemons, action) {
  const before = daemons.map((daemon) => daemon.cpuSeconds());
  const startedAtMs = performance.now();
  await action();
  const seconds = (performance.now() - startedAtMs) / 1000;
  return daemons.map((daemon, index) => (100 * (daemon.cpuSeconds() - before[index])) / seconds);
}

async function measure(context, [label, sizeBytes], seconds) {
  const pair = [];
  for (const enabled of ['N', 'Y']) {
    const uzram = await startUzram(context, { sizeBytes });
    await fill(uzram, context.corpus);
    pair.push({ ...uzram, enabled });
  }
  const onBoth = (action) => Promise.all(pair.map(action));
  await onBoth((uzram) => uzram.settledResidentBytes());
  await onBoth((uzram) => uzram.set('damon/enabled', uzram.enabled));
  const job = { ...randomReads, size: context.corpus.sizeBytes / 8, rate_iops: READS_PER_SECOND };
  const idle = await cpuPercents(pair, () => sleep(seconds * 1000));
  const reading = await cpuPercents(pair, () => onBoth((uzram) => fio(uzram, job, seconds)));
  await onBoth((uzram) => uzram.stop());
  return [
    [`${label}, idle`, ...idle],
    [`${label}, ${READS_PER_SECOND} reads a second`, ...reading],
  ];
}

export async function run(context) {
  // Two daemons compile their read paths at different moments, which over a few seconds outweighs the monitor.
  const seconds = context.quick ? 1 : 30;
  const rows = [];
  for (const size of SIZES) rows.push(...(await measure(context, size, seconds)));
  return {
    method:
      `Two daemons hold the corpus side by side, one with the monitor just turned on. Figures are the CPU time of ` +
      `all their threads over ${seconds} s, first idle and then under a load light enough not to hide the difference.`,
    tables: [{ columns: ['Device', 'Monitor off, % of a CPU', 'Monitor on, % of a CPU'], rows }],
    targets: rows.map(([label, off, on]) => ({
      name: `Added CPU: ${label}`,
      value: on - off,
      unit: '%',
      atMost: 1,
    })),
  };
}
