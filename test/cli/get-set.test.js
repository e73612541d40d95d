import { join } from 'node:path';
import t from 'tap';
import { parseTarget } from '../../dist/cli/attributes.js';
import { tableSections } from '../../dist/control/attributes/table.js';
import {
  fuseSkipReason,
  holdCompaction,
  run,
  startTestControl,
  storePages,
  until,
} from '../support/control.js';
import { runUzram, scratchDirectory, UZRAM } from '../support/daemon.js';

t.test('the ways to name an attribute', async (t) => {
  const paths = {
    idle: 'zram0/idle',
    'zram1 idle': 'zram1/idle',
    '/dev/zram1 IDLE': 'zram1/idle',
    '0 idle': 'zram0/idle',
    'zram1/damon/enabled': 'zram1/damon/enabled',
    'damon/enabled': 'zram0/damon/enabled',
    hot_remove: 'zram-control/hot_remove',
    'zram-control last_error': 'zram-control/last_error',
  };
  for (const [words, path] of Object.entries(paths)) {
    t.same(parseTarget([...words.split(' '), 'Value']), { path, rest: ['Value'] }, words);
  }
});

for (const mode of ['fuse', 'files']) {
  t.test(`errors and exit codes with ${mode}`, { skip: mode === 'fuse' && fuseSkipReason() }, async (t) => {
    const { directory, folder } = await startTestControl(t, mode);
    const expect = async (words, code, output) => {
      const result = await runUzram([...words.split(' '), '--control', directory], { cwd: folder });
      t.match([result.code, code === 0 ? result.stdout : result.stderr], [code, output], words);
    };
    await expect('set backing_dev store', 0, /^$/);
    await expect('get backing_dev', 0, `${join(folder, 'store')}\n`);
    await expect('set zram0 recomp_algorithm algo=zstd priority=2', 0, /^$/);
    await expect('set disksize 1 M', 0, /^$/);
    await expect('set disksize 2M', 1, /^uzram: zram0\/disksize: .*reset.* \(EBUSY\)\n$/);
    await expect('set idle -1', 1, /not "-1" \(EINVAL\)/);
    await expect('get reset', 1, /write-only \(EACCES\)/);
    await expect('get zram1 size', 1, /no device "zram1" \(ENODEV\)/);
    await expect('get hot_add', 0, /^1\n$/);
    await expect('set zram0 disksize', 2, /give a value/);
    await expect('get disksize size', 2, /one attribute/);
  });
}

t.test('without a daemon', async (t) => {
  const control = join(scratchDirectory(t), 'control');
  t.match(await runUzram(['get', 'size', '--control', control]), { code: 3, stderr: /uzram serve/ });
});

t.test('help lists exactly what each command can do', async (t) => {
  for (const [words, operation] of [
    [['get', '--help'], 'read'],
    [['help', 'set'], 'write'],
  ]) {
    const { stdout } = await runUzram(words);
    const attributes = Object.values(tableSections).flat();
    const wrong = attributes.filter((entry) => stdout.includes(`\n  ${entry.name}  `) !== operation in entry);
    t.same(wrong, []);
  }
});

t.test('progress shows on a terminal, and Ctrl-C stops the work', async (t) => {
  const { directory, device } = await startTestControl(t, 'files');
  const runs = holdCompaction(device);
  const command = `TERM=xterm exec '${UZRAM}' set --control '${directory}' compact 1`;
  const terminal = run('script', ['-qec', command, '/dev/null']);
  await until(() => terminal.output.stdout.includes('25%'));
  terminal.child.stdin.write('\x03');
  t.match(await terminal, { status: 130, stdout: /zram0\/compact \[#+-+\][^]*stopped/ });
  t.ok(runs[0].signal.aborted);
});

t.test('a reader that leaves early is no failure', async (t) => {
  const { shell, client, device } = await startTestControl(t, 'files');
  await client.set('zram0/disksize', '1G');
  await storePages(device, Buffer.alloc(8000 * 4096, 1));
  const result = await shell(`set -o pipefail; '${UZRAM}' get --control .. block_state | head -n 1`);
  t.match(result, { status: 0, stdout: /^ +0 .* s\.{5}\n$/, stderr: /^$/ });
});
