import { fill, fio, verify } from '../support/clients.js';
import { guestKernelRelease, kernelUsedBytes } from '../support/kernel-zram.js';
import { MIB, startUzram } from '../support/servers.js';

export const title = 'Memory beside kernel zram';

const SLACK_MIB = 24;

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
  return { algorithm, idle: idleBytes / MIB, used: usedBytes / MIB, filled, discarded };
}

export async function run(context) {
  const kernelBytes = await kernelUsedBytes(context);
  const corpusMiB = context.corpus.sizeBytes / MIB;
  const runs = [];
  for (const algorithm of ['lz4', 'zstd']) {
    runs.push({ ...(await measure(context, algorithm)), kernel: kernelBytes[algorithm] / MIB });
  }
  return {
    method:
      `nbdcopy writes the ${corpusMiB} MiB corpus to uzram, and dd writes it to the zram of Linux ` +
      `${guestKernelRelease()} in a guest. RSS is that of the whole daemon with \`--no-harden\`, once it is at rest.`,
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
    targets: runs.flatMap(({ algorithm, kernel, used, idle, filled, discarded }) => [
      {
        name: `${algorithm}: mem_used_total over the kernel's`,
        value: used / kernel,
        unit: 'x',
        atMost: 1.01,
      },
      { name: `${algorithm}: idle RSS`, value: idle, unit: 'MiB', atMost: 80 },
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
  };
}
