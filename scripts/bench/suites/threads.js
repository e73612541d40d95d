import { fill, fio } from '../support/clients.js';
import { MIB, startUzram } from '../support/servers.js';
import { interleavedMedians } from '../support/statistics.js';

export const title = 'Compression threads';

const THREAD_COUNTS = [1, 2];

export async function run(context) {
  const { corpus, quick } = context;
  const rounds = quick ? 1 : 5;
  const daemons = [];
  for (const count of THREAD_COUNTS) {
    const flags = ['--algorithm', 'zstd', '--threads', `${count}`];
    daemons.push(await startUzram(context, { sizeBytes: corpus.sizeBytes, flags }));
  }
  const fills = await interleavedMedians(daemons, rounds, async (uzram) => {
    const seconds = await fill(uzram, corpus);
    await fio(uzram, { rw: 'trim', bs: '32m' });
    return { seconds };
  });
  const corpusMiB = corpus.sizeBytes / MIB;
  return {
    method:
      `nbdcopy writes the ${corpusMiB} MiB corpus to an empty zstd device, and shares the CPUs with the daemon. ` +
      `Figures are medians of ${rounds} interleaved rounds.`,
    tables: [
      {
        columns: ['`--threads`', 'Seconds', 'MiB a second'],
        rows: fills.map(({ seconds }, index) => [THREAD_COUNTS[index], seconds, corpusMiB / seconds]),
      },
    ],
    targets: [
      {
        name: 'Fill rate, two threads over one',
        value: fills[0].seconds / fills[1].seconds,
        unit: 'x',
        atLeast: 1.4,
      },
    ],
  };
}
