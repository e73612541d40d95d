import { writeFileSync } from 'node:fs';
import t from 'tap';
import { startDaemon } from '../support/daemon.js';
import { manyPages } from '../support/pages.js';
import { seededRandom } from '../support/random.js';
import { GIB, memoryStatistics, needs, run } from './tools.js';

const qemuIo = (uri, ...commands) =>
  run('qemu-io', ['-f', 'raw', '--discard=unmap', ...commands.flatMap((command) => ['-c', command]), uri]);

t.test('qemu-img keeps raw and qcow2 images on a device', needs('qemu-img'), async (t) => {
  const daemon = await startDaemon(t, ['--size', '32M']);
  const file = `${daemon.directory}/image`;
  writeFileSync(file, Buffer.alloc(20 * 2 ** 20 + 512, manyPages(seededRandom(2), 301)));
  const compare = (format) => run('qemu-img', ['compare', '-f', 'raw', '-F', format, file, daemon.uri()]);

  await run('qemu-img', ['convert', '-n', '-W', '-f', 'raw', '-O', 'raw', file, daemon.uri()]);
  t.match(await compare('raw'), 'Images are identical');
  await run('qemu-img', ['convert', '-f', 'raw', '-O', 'qcow2', file, daemon.uri()]);
  t.match(await compare('qcow2'), 'Images are identical');
  t.match(await run('qemu-img', ['check', '-f', 'qcow2', daemon.uri()]), 'No errors were found');
});

t.test('qemu-io works on parts of pages, on both sides of 4 GiB', needs('qemu-io'), async (t) => {
  const daemon = await startDaemon(t, ['--size', '16G']);
  const edge = 4 * GIB;
  await qemuIo(
    daemon.uri(),
    `write -P 1 ${edge - 10_000} 20000`,
    `write -f -P 2 ${edge - 1} 3`,
    `write -z -u ${edge + 100} 5000`,
    `write -P 3 ${16 * GIB - 1} 1`,
    'flush',
  );
  await t.resolves(
    qemuIo(
      daemon.uri(),
      'read -P 0 0 64k',
      `read -P 0 ${edge - 20_000} 10000`,
      `read -P 1 ${edge - 10_000} 9999`,
      `read -P 2 ${edge - 1} 3`,
      `read -P 1 ${edge + 2} 98`,
      `read -P 0 ${edge + 100} 5000`,
      `read -P 1 ${edge + 5100} 4900`,
      `read -P 3 ${16 * GIB - 1} 1`,
    ),
  );
  await t.rejects(
    qemuIo(daemon.uri(), `read -P 9 ${edge} 1`),
    { stdout: /verification failed/ },
    'patterns are checked',
  );
  await qemuIo(daemon.uri(), ...[3, 4, 15].map((start) => `discard ${start}G 1G`));
  t.same(await memoryStatistics(daemon), { originalBytes: 0, usedBytes: 0 });
});
