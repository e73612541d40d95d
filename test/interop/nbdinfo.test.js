import t from 'tap';
import { startDaemon } from '../support/daemon.js';
import { GIB, MIB, needs, run } from './tools.js';

const info = async (...args) => JSON.parse(await run('nbdinfo', ['--json', ...args]));

t.test(
  'nbdinfo sees every feature, and the map of a sparse device',
  needs('nbdinfo', 'qemu-io'),
  async (t) => {
    const daemon = await startDaemon(t, ['--size', '1T']);
    const features = ['cache', 'df', 'fast_zero', 'flush', 'fua', 'multi_conn', 'trim', 'zero'];
    const { protocol, structured, exports } = await info(daemon.uri());
    t.same([protocol, structured], ['newstyle-fixed', true]);
    t.has(exports[0], {
      ...Object.fromEntries(features.map((feature) => [`can_${feature}`, true])),
      'export-name': 'zram0',
      'export-size': 1024 * GIB,
      contexts: ['base:allocation'],
      is_read_only: false,
      is_rotational: false,
      block_size_minimum: 1,
      block_size_preferred: 4096,
      block_size_maximum: 32 * MIB,
    });

    await run('qemu-io', [
      '-f',
      'raw',
      '-c',
      'write -P 7 5G 8k',
      '-c',
      `write -z ${5 * GIB + 8192} 4k`,
      daemon.uri(),
    ]);
    t.same(
      (await info('--map', daemon.uri())).map(({ offset, length, description }) => [
        offset,
        length,
        description,
      ]),
      [
        [0, 5 * GIB, 'hole,zero'],
        [5 * GIB, 8192, 'data'],
        [5 * GIB + 8192, 4096, 'zero'],
        [5 * GIB + 12288, 1019 * GIB - 12288, 'hole,zero'],
      ],
    );
  },
);

t.test('a device without a size tells its clients what to do', needs('nbdinfo', 'qemu-img'), async (t) => {
  const daemon = await startDaemon(t, ['--devices', '2']);
  await t.rejects(run('qemu-img', ['info', daemon.uri()]), { stderr: /zram0 has no size yet.*disksize/ });
  await t.rejects(run('qemu-img', ['info', daemon.uri('zram9')]), {
    stderr: /the exports are: zram0, zram1/,
  });
  await t.rejects(run('nbdinfo', [daemon.uri()]), { code: 1 });
  await daemon.write('zram0/disksize', '1M');
  await daemon.write('zram1/disksize', '2M');
  t.match((await info('--list', daemon.uri())).exports, [
    { 'export-name': 'zram0', 'export-size': MIB },
    { 'export-name': 'zram1', 'export-size': 2 * MIB },
  ]);
});

t.test('a device without a size does not spoil the list', needs('nbdinfo', 'qemu-nbd'), async (t) => {
  const daemon = await startDaemon(t, ['--devices', '2', '--size', '1M']);
  const listed = async () => [
    (await info('--list', daemon.uri())).exports.map((entry) => entry['export-name']),
    (await run('qemu-nbd', ['-L', '-k', daemon.socket])).match(/zram\d/g) ?? [],
  ];
  await daemon.write('zram1/reset', '1');
  t.same(await listed(), [['zram0'], ['zram0']]);
  await daemon.write('zram1/disksize', '1M');
  await daemon.write('zram0/reset', '1');
  t.same(await listed(), [['zram1'], ['zram1']], 'even if it is the default export');
  await daemon.write('zram1/reset', '1');
  t.same(await listed(), [[], []]);
});
