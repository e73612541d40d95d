import { truncateSync, writeFileSync } from 'node:fs';
import t from 'tap';
import { startDaemon } from '../support/daemon.js';
import { manyPages } from '../support/pages.js';
import { seededRandom } from '../support/random.js';
import { MIB, memoryStatistics, needs, run } from './tools.js';

const SIZE = 36 * MIB;
const pages = manyPages(seededRandom(1), 509);
const PARALLEL = ['--connections=4', '--threads=4', `--queue-size=${32 * MIB}`, '--flush'];

for (const [algorithm, threads] of [
  ['lz4', '1'],
  ['zstd', '2'],
]) {
  t.test(
    `what nbdcopy wrote outlives it (${algorithm}, --threads ${threads})`,
    needs('nbdcopy'),
    async (t) => {
      const daemon = await startDaemon(t, [
        '--size',
        `${SIZE}`,
        '--algorithm',
        algorithm,
        '--threads',
        threads,
        '--devices',
        '2',
      ]);
      const [first, second, file] = [daemon.uri('zram0'), daemon.uri('zram1'), `${daemon.directory}/image`];
      const compareWithFile = (uri) =>
        run('sh', ['-c', 'nbdcopy --no-extents "$0" - | cmp - "$1"', uri, file]);

      for (const [round, flags] of [
        ['--request-size=16384'],
        [`--request-size=${32 * MIB}`, '--sparse=0', '--no-extents'],
      ].entries()) {
        writeFileSync(file, Buffer.alloc(SIZE, pages.subarray(round * 4096)));
        await run('nbdcopy', [...PARALLEL, ...flags, file, first]);
        await run('nbdcopy', [...PARALLEL, ...flags, first, second]);
        await t.resolves(compareWithFile(second), flags.join(' '));
      }
      const { originalBytes, usedBytes } = await memoryStatistics(daemon);
      t.ok(usedBytes > 0 && usedBytes < originalBytes / 1.5, `${originalBytes} bytes in ${usedBytes}`);

      truncateSync(file, 0);
      truncateSync(file, SIZE);
      await t.rejects(compareWithFile(first), { stdout: /differ/ });
      await run('nbdcopy', [file, first]);
      await t.resolves(compareWithFile(first));
      t.same(await memoryStatistics(daemon), { originalBytes: 0, usedBytes: 0 }, 'holes free the memory');
    },
  );
}
