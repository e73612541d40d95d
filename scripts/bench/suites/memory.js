import { setTimeout as sleep } from 'node:timers/promises';
import { fill, fio, verify } from '../support/clients.js';
import { guestKernelRelease, kernelUsedBytes } from '../support/kernel-zram.js';
import { MIB, startUzram } from '../support/servers.js';

export const title = 'Memory beside kernel zram';

const SLACK_MIB = 24;
const RESTING_MIB = 62;
const RESTING_WAKE_UPS = 2;
/** By then an idle compression thread has ended, and V8 has shrunk its heap. */
const SETTLING_SECONDS = 30;
const COUNTING_SECONDS = 30;

/** All in MiB. */
async function measure(context, algorithm) {
  const { corpus } = context;
  const uzram = await startUzram(context, { sizeBytes: corpus.sizeBytes, flags: ['--algorithm', algorithm] });
  const idleBytes = await uzram.settledResidentBytes();
  const growthMiB = async () => ((await uzram.settledResidentBytes()) - idleBytes) / MIB;
  await fill(uzram, corpus);
  const filled = await growthMiB();
  const { usedBytes } = await uzram.memory();
  await verify(uzram, corpus);
  await fio(uzram, { rw: 'trim', bs: '32m' });
  const discarded = await growthMiB();
  await uzram.stop();
  return { algorithm, used: usedBytes / MIB, filled, discarded };
}

/** A daemon with `--auto`: empty, and once it has grouped the corpus. */
async function measureRest(context) {
  const uzram = await startUzram(context, {
    sizeBytes: context.corpus.sizeBytes,
    flags: ['--auto'],
    attributes: { auto_cold_seconds: 1, auto_cpu_percent: 100 },
  });
  const rest = async (state) => {
    await sleep(context.quick ? 0 : SETTLING_SECONDS * 1000);
    const wakeUps = await uzram.wakeUpsPerSecond(context.quick ? 1 : COUNTING_SECONDS);
    const residentBytes = await uzram.settledResidentBytes();
    const { memoryUsedBytes, tableBytes } = await uzram.stats();
    return { state, wakeUps, ownMiB: (residentBytes - memoryUsedBytes - tableBytes) / MIB };
  };
  const empty = await rest('empty');
  await fill(uzram, context.corpus);
  do await sleep(3000);
  while (/^busy\s+1/m.test(await uzram.get('auto_stat')));
  const grouped = await rest('after grouping');
  await uzram.stop();
  return [empty, grouped];
}

export async function run(context) {
  const kernelBytes = await kernelUsedBytes(context);
  const corpusMiB = context.corpus.sizeBytes / MIB;
  const runs = [];
  for (const algorithm of ['lz4', 'zstd']) {
    runs.push({ ...(await measure(context, algorithm)), kernel: kernelBytes[algorithm] / MIB });
  }
  const rests = await measureRest(context);
  return {
    method:
      `nbdcopy writes the ${corpusMiB} MiB corpus to uzram, and dd writes it to the zram of Linux ` +
      `${guestKernelRelease()} in a guest. RSS is that of the whole daemon with \`--no-harden\`, once it is at rest. ` +
      `With \`--auto\`, the pool and its tables are taken off it after ${SETTLING_SECONDS} quiet seconds, and ` +
      `wake-ups are all threads' context switches in the next ${COUNTING_SECONDS}.`,
    tables: [
      {
        columns: ['Codec', 'Kernel zram, MiB', 'uzram, MiB', "Kernel's ratio", "uzram's ratio"],
        rows: runs.map(({ algorithm, kernel, used }) => [
          algorithm,
          kernel,
          used,
          corpusMiB / kernel,
          corpusMiB / used,
        ]),
      },
    ],
    targets: [
      ...rests.flatMap(({ state, ownMiB, wakeUps }) => [
        { name: `--auto, ${state}: own RSS at rest`, value: ownMiB, unit: 'MiB', atMost: RESTING_MIB },
        {
          name: `--auto, ${state}: wake-ups at rest`,
          value: wakeUps,
          unit: 'a second',
          atMost: RESTING_WAKE_UPS,
        },
      ]),
      ...runs.flatMap(({ algorithm, kernel, used, filled, discarded }) => [
        {
          name: `${algorithm}: mem_used_total over the kernel's`,
          value: used / kernel,
          unit: 'x',
          atMost: 1.01,
        },
        {
          name: `${algorithm}: RSS growth`,
          value: filled,
          unit: 'MiB',
          atMost: 1.05 * used + SLACK_MIB,
        },
        {
          name: `${algorithm}: RSS over idle after a full discard`,
          value: discarded,
          unit: 'MiB',
          atMost: SLACK_MIB,
        },
      ]),
    ],
  };
}
