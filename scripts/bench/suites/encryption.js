import { join } from 'node:path';
import { fill, verify } from '../support/clients.js';
import { MIB, PAGE_BYTES, startUzram } from '../support/servers.js';
import { interleavedMedians } from '../support/statistics.js';

export const title = 'Encrypting the backing store';
export const docsPage = 'writeback.md';

const ROUNDS = 7;

async function measure(context, { compressed, encrypted }, round) {
  const { corpus, scratch } = context;
  const uzram = await startUzram(context, {
    sizeBytes: corpus.sizeBytes,
    flags: ['--algorithm', 'lz4', '--backing-dev', join(scratch, 'backing')],
    attributes: { compressed_writeback: compressed, backing_dev_encrypt: encrypted },
  });
  await fill(uzram, corpus);
  const [startedAtMs, cpuBefore] = [performance.now(), uzram.cpuSeconds()];
  await uzram.set('writeback', `page_indexes=0-${corpus.sizeBytes / PAGE_BYTES - 1}`);
  const seconds = (performance.now() - startedAtMs) / 1000;
  const cpuSeconds = uzram.cpuSeconds() - cpuBefore;
  const { tierPages, tableBytes } = await uzram.stats();
  const residentMiB = (await uzram.settledResidentBytes()) / MIB;
  if (round === 0) await verify(uzram, corpus);
  await uzram.stop();
  return { seconds, cpuSeconds, residentMiB, tableBytesPerPage: tableBytes / tierPages.backing };
}

export async function run(context) {
  const rounds = context.quick ? 1 : ROUNDS;
  const rows = [];
  const targets = [];
  for (const [compressed, pages] of ['plain pages', 'compressed pages'].entries()) {
    context.log(pages);
    const [off, on] = await interleavedMedians([0, 1], rounds, (encrypted, round) =>
      measure(context, { compressed, encrypted }, round),
    );
    for (const [label, { seconds, cpuSeconds, residentMiB }] of Object.entries({ off, on }))
      rows.push([pages, label, seconds, cpuSeconds, residentMiB]);
    targets.push(
      { name: `Time to write back ${pages}, on over off`, value: on.seconds / off.seconds, atMost: 1.15 },
      {
        name: `More memory for each of the ${pages}`,
        value: Math.round(on.tableBytesPerPage - off.tableBytesPerPage),
        unit: 'bytes',
        atMost: 16,
      },
    );
  }
  return {
    method:
      `One \`writeback\` moves the whole ${context.corpus.sizeBytes / MIB} MiB corpus from an lz4 device to a file. ` +
      `Figures are medians of ${rounds}, and RSS is read once it has settled afterwards.`,
    tables: [{ columns: ['Written as', 'Encryption', 'Time, s', 'CPU time, s', 'RSS, MiB'], rows }],
    targets,
  };
}
