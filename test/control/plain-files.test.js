import { existsSync, mkdirSync, readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { ControlClient } from '../../dist/control/socket/client.js';
import { holdCompaction, run, startTestControl, storePages, until } from '../support/control.js';
import { seededRandom } from '../support/random.js';

/** Notes the values that reach a device's setters, in order. */
function recordWrites(device) {
  const writes = [];
  for (const property of ['writebackLimit', 'writebackBatchSize']) {
    let value = 1;
    Object.defineProperty(device, property, {
      get: () => value,
      set(next) {
        value = next;
        writes.push(`${property}=${next}`);
      },
    });
  }
  return writes;
}

t.test('quick writes all act, once each and in order, while the files are refreshed', async (t) => {
  const { shell, device, client } = await startTestControl(t, 'files');
  const writes = recordWrites(device);
  const random = seededRandom(1);
  const files = { writebackLimit: 'writeback_limit', writebackBatchSize: 'writeback_batch_size' };
  const steps = Array.from({ length: 200 }, () => [random.pick(Object.keys(files)), random.between(1, 3)]);
  const script = steps.map(
    ([property, value]) => `echo ${value} ${random.pick(['>', '>>'])} ${files[property]}`,
  );
  t.match(await shell(script.join('\n')), { status: 0, stderr: /^$/ });
  await client.get('zram0/initstate');
  t.same(
    writes,
    steps.map((step) => step.join('=')),
  );
});

t.test('our own refresh is not taken for a write', async (t) => {
  const { shell, device, client } = await startTestControl(t, 'files');
  const writes = recordWrites(device);
  for (const value of ['5', '6']) {
    await client.set('zram0/writeback_limit', value);
    t.equal((await shell('cat writeback_limit')).stdout, `${value}\n`);
  }
  await client.get('zram0/initstate');
  t.same(writes, ['writebackLimit=5', 'writebackLimit=6']);
});

t.test('writes and refusals show without being asked for', async (t) => {
  const { shell, directory, logLines, device } = await startTestControl(t, 'files');
  const read = (name) => readFileSync(join(directory, 'zram0', name), 'utf8');
  t.match(logLines, [/plain files/]);
  t.equal(statSync(directory).mode & 0o777, 0o700);
  t.equal((await shell('stat -c %a disksize mm_stat reset block_state')).stdout, '644\n444\n200\n400\n');
  await shell('echo zstd > comp_algorithm; echo 1M > disksize; echo lz4 > comp_algorithm');
  await until(() => read('last_error').includes('EBUSY'));
  t.match(read('comp_algorithm'), '[zstd]');
  t.match(logLines.at(-1), /refused to write "lz4" to zram0\/comp_algorithm/);

  const before = statSync(join(directory, 'zram0/mm_stat')).ino;
  await storePages(device, Buffer.alloc(4096, 1));
  await until(() => read('mm_stat').startsWith('    4096'));
  t.not(statSync(join(directory, 'zram0/mm_stat')).ino, before, 'statistics are replaced, not rewritten');

  await shell('chmod 644 initstate; echo 7 > initstate');
  await until(() => read('last_error').includes('read-only') && read('initstate') === '1\n');
  await shell('echo 1 > reset; echo store > backing_dev');
  await until(() => read('last_error').includes('absolute path'));
});

t.test('an editor, a writer that stays, and rm', async (t) => {
  const { shell, device, directory } = await startTestControl(t, 'files');
  await shell('sed -i s/32/8/ writeback_batch_size');
  await until(() => device.writebackBatchSize === 8);
  const writer = shell('exec 3> writeback_limit; while read -r line; do echo $line >&3; done');
  for (const value of [3, 4]) {
    writer.child.stdin.write(`${value}\n`);
    await until(() => device.writebackLimit === value);
  }
  writer.child.stdin.end();
  await shell('rm -f disksize mm_stat');
  await until(() => ['disksize', 'mm_stat'].every((name) => existsSync(join(directory, 'zram0', name))));
  await run('rm', ['-rf', directory]);
  await until(() => existsSync(join(directory, 'zram0/damon/regions')));
  await shell('echo 1M > disksize');
  await until(() => device.initialized);
  t.equal(device.sizeBytes, 2 ** 20);
});

t.test('hot_add and block_state answer when they are opened', async (t) => {
  const { shell, device, client, directory } = await startTestControl(t, 'files');
  const added = await shell(
    'for _ in 1 2; do n=$(cat ../zram-control/hot_add); echo $n $(< ../zram$n/size); done',
  );
  t.equal(added.stdout, '1 0\n2 0\n');
  t.equal((await shell('echo 1 > ../zram-control/hot_remove; cat ../zram-control/hot_add')).stdout, '1\n');
  await client.set('zram-control/hot_remove', '2');
  t.same(readdirSync(directory), ['.uzram', 'zram-control', 'zram0', 'zram1']);
  await client.set('zram0/disksize', '8M');
  await storePages(device, Buffer.alloc(1500 * 4096, 1));
  t.equal((await shell('wc -l < block_state')).stdout, '1500\n');
});

t.test('later writes wait for a long one, and reads do not', async (t) => {
  const { shell, device, socketPath } = await startTestControl(t, 'files');
  const runs = holdCompaction(device);
  await shell('echo 1 > compact; echo 9 > writeback_limit');
  t.equal(await new ControlClient(socketPath, 60_000).get('zram0/writeback_limit'), '0\n');
  runs[0].finish();
  await until(() => device.writebackLimit === 9);
});

t.test("it never takes or removes others' files", async (t) => {
  let stranger;
  const occupy = (directory) => {
    mkdirSync(join(directory, 'zram0'), { recursive: true });
    writeFileSync((stranger = join(directory, 'zram0/disksize')), 'mine');
  };
  for (const mode of ['files', 'auto']) {
    await t.rejects(startTestControl(t, mode, occupy), { code: 'ENOTEMPTY' });
    t.equal(readFileSync(stranger, 'utf8'), 'mine');
  }
  const { directory, control, shell } = await startTestControl(t, 'files');
  await shell('echo mine > notes');
  await control.close();
  t.same(readdirSync(directory, { recursive: true }).sort(), ['.uzram', 'zram0', 'zram0/notes']);
});
