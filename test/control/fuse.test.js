import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { deviceTable } from '../../dist/control/attributes/table.js';
import {
  fuseSkipReason,
  holdCompaction,
  run,
  startTestControl,
  storePages,
  until,
} from '../support/control.js';

const options = { skip: fuseSkipReason() };
const abortSkipReason = process.geteuid() !== 0 && !process.env.CI && 'only root can abort a connection';
t.setTimeout(300_000);
const unmount = (directory) => run('fusermount3', ['-u', '-z', directory]);

t.test('the tree, its modes and its errnos', options, async (t) => {
  const { shell, control, logLines } = await startTestControl(t, 'auto');
  t.equal(control.mode, 'fuse');
  t.match(logLines, [/mounted with FUSE/]);
  const listed = await shell('find . -type f -printf "%P\\n"');
  t.same(listed.stdout.trim().split('\n').sort(), deviceTable.map(({ name }) => name).sort());
  const modes = await shell('stat -c %a .. disksize mm_stat reset block_state ../zram-control/hot_add');
  t.equal(modes.stdout, '700\n644\n444\n200\n400\n400\n');
  const refusals = {
    'echo 0 > disksize': 'Invalid argument',
    'echo 1M > disksize; echo 1M > disksize': 'Device or resource busy',
    'echo idle > writeback': 'No such device',
    'cat reset': 'Permission denied',
    'echo 1 > mm_stat': 'Permission denied',
    'echo 1 > typo': 'Permission denied',
    'cat typo': 'No such file',
    'rm -f disksize': 'not permitted',
    'chmod 666 disksize': 'not permitted',
    'echo 1 > reset; echo "$0/zram0/disksize" > backing_dev': 'write error',
    'echo dict=mm_stat > algorithm_params': 'Invalid argument',
  };
  for (const [script, stderr] of Object.entries(refusals))
    t.match(await shell(script), { status: 1, stderr }, script);
  t.equal(
    (await shell('test -w disksize && ! test -w mm_stat && ! test -r reset && df . && sync disksize')).status,
    0,
  );
});

t.test('an open is one snapshot, and hot_add acts once', options, async (t) => {
  const { shell, registry, folder } = await startTestControl(t, 'fuse');
  const { stdout } = await shell(`
    echo 1111 > writeback_limit; exec 3< writeback_limit
    dd bs=1 count=2 <&3; echo 2222 > writeback_limit; cat <&3; cat writeback_limit
    dd bs=1 < ../zram-control/hot_add; read -r number < ../zram-control/hot_add; echo $number
    exec 4< ../zram2/disksize; echo 2 > ../zram-control/hot_remove; cat <&4 || ls ..
    cd "$0/.."; echo store > control/zram0/backing_dev; cat control/zram0/backing_dev`);
  t.equal(stdout, `1111\n2222\n1\n2\nzram-control\nzram0\nzram1\n${join(folder, 'store')}\n`);
  t.equal(registry.list().length, 2);
});

t.test('block_state streams, to any kind of reader', options, async (t) => {
  const { shell, device, client } = await startTestControl(t, 'fuse');
  await client.set('zram0/disksize', '1G');
  await storePages(device, Buffer.alloc(5000 * 4096, 1));
  const expected = await client.get('zram0/block_state');
  t.equal(expected.split('\n').length, 5001);
  for (const reader of [
    'cat block_state',
    'dd bs=1000 if=block_state',
    'while IFS= read -r line; do echo "$line"; done < block_state',
    `node -e "process.stdout.write(fs.readFileSync('block_state'))"`,
  ]) {
    t.ok((await shell(reader)).stdout === expected, reader);
  }
  const nextPageState = t.capture(device, 'nextPageState', device.nextPageState);
  await shell('head -n 1 block_state');
  t.ok(nextPageState().length <= 1024, 'only what is read is made');
  await shell('while read -r line; do :; done < block_state');
  t.equal(nextPageState().length, 5001, 'and only once');
});

const COPIERS = {
  'busybox cat': 'busybox cat $1 > $2',
  'busybox cat into a pipe': 'busybox cat $1 | cat > $2',
  cp: 'cp --no-preserve=mode $1 $2',
  'tail -c': 'tail -c 200000 $1 > $2',
  'tail -n': 'tail -n 4000 $1 > $2',
  'shutil.copyfile': `python3 -c 'import shutil, sys; shutil.copyfile(*sys.argv[1:])' $1 $2`,
  splice: `python3 -c 'import os\nwhile os.splice(0, 1, 65536): pass' < $1 | cat > $2`,
  readFileSync: `node -e 'fs.writeFileSync(process.argv[2], fs.readFileSync(process.argv[1]))' $1 $2`,
};

for (const mode of ['fuse', 'files']) {
  t.test(
    `programs that go by the size, or copy in the kernel, get it all (${mode})`,
    { ...options, timeout: 120_000 },
    async (t) => {
      const { shell, device, client, folder, registry } = await startTestControl(t, mode);
      await client.set('zram0/disksize', '1G');
      await storePages(device, Buffer.alloc(3000 * 4096, 1));
      const names = ['disksize', 'classes', 'block_state'];
      const expected = await Promise.all(names.map((name) => client.get(`zram0/${name}`)));
      for (const [copier, command] of Object.entries(COPIERS)) {
        const { stderr } = await shell(`
        copy() { rm -f $2; ${command}; }
        for name in ${names.join(' ')} ../zram-control/hot_add; do copy $name ${folder}/\${name##*/}; done`);
        const copies = [...names, 'hot_add'].map((name) => readFileSync(join(folder, name), 'utf8'));
        const number = Object.keys(COPIERS).indexOf(copier) + 1;
        t.ok(copies.join('|') === [...expected, `${number}\n`].join('|'), copier, { stderr });
        t.equal(registry.list().length, number + 1);
      }
    },
  );
}

t.test('readers that splice at the same time each get their own text', options, async (t) => {
  const { shell, registry } = await startTestControl(t, 'fuse');
  const { stdout } = await shell(`
    ls -l ../zram-control > /dev/null
    exec 3< writeback_limit; echo 22 > writeback_limit; exec 4< writeback_limit
    busybox cat <&3; echo 4444 > writeback_limit; busybox cat <&4
    for n in $(seq 30); do busybox cat ../zram-control/hot_add & done | sort -n; wc -c < disksize`);
  const numbers = Array.from({ length: 30 }, (_, index) => index + 1);
  t.equal(stdout, `${[22, 4444, ...numbers, 2].join('\n')}\n`);
  t.equal(registry.list().length, 31);
});

t.test('block_state is whole even if pages are stored after it is opened', options, async (t) => {
  const { shell, device, client } = await startTestControl(t, 'fuse');
  await client.set('zram0/disksize', '1G');
  await storePages(device, Buffer.alloc(1000 * 4096, 1), 1000);
  device.attach();
  const reader = shell(`
    exec 3< block_state; stat -L -c '' /dev/fd/3; read -r
    busybox cat <&3 | wc -l; tail -n 1 block_state | awk '{ print $1 }'`);
  await until(() => reader.output.stdout === '\n');
  await storePages(device, Buffer.alloc(500 * 4096, 1));
  reader.child.stdin.end('\n');
  t.equal((await reader).stdout, '\n1500\n1999\n');
  device.detach();
});

t.test('open listings and long files are bounded, and leave room for the others', options, async (t) => {
  const { shell } = await startTestControl(t, 'fuse');
  const { stdout, stderr } = await shell(`
    for n in $(seq 128); do exec {a}< classes {b}< .; done; cat classes; cat disksize`);
  t.match([stdout, stderr], ['0\n', /^cat: classes: Too many open files in system\n$/]);
});

t.test('a long write holds up only its writer, and Ctrl-C stops it', options, async (t) => {
  const { shell, device } = await startTestControl(t, 'fuse');
  const runs = holdCompaction(device);
  const writers = [];
  for (const script of ['echo 1 > compact', 'exec /bin/echo 1 > compact', 'trap : CHLD; echo 1 > compact']) {
    writers.push(shell(script));
    await until(() => runs.length === writers.length);
  }
  writers[0].child.kill('SIGCHLD');
  writers[2].child.kill('SIGCHLD');
  writers[1].child.kill('SIGINT');
  t.equal((await writers[1]).status, 'SIGINT');
  t.equal((await shell('echo 5 > writeback_limit; ls > /dev/null; cat writeback_limit')).stdout, '5\n');
  t.same(
    runs.map(({ signal }) => signal.aborted),
    [false, true, false],
    'a routine signal stops nothing',
  );
  writers[2].child.kill('SIGKILL');
  t.equal((await writers[2]).status, 'SIGKILL', 'nor does it hide a later one');
  runs[0].finish();
  t.equal((await writers[0]).status, 0);
});

t.test('an exception is one failed call', options, async (t) => {
  const { shell, device } = await startTestControl(t, 'fuse');
  device.describeClasses = device.compact = () => undefined.broken;
  const { stdout, stderr } = await shell('cat classes; echo 1 > compact; cat initstate');
  t.equal(stderr.match(/Input\/output error/g).length, 2);
  t.equal(stdout, '0\n');
});

t.test('it comes back after an unmount, and falls back if that goes on', options, async (t) => {
  const { shell, directory, control, client, logLines } = await startTestControl(t, 'auto');
  await client.set('zram0/disksize', '1M');
  const starts = () => logLines.filter((line) => line.startsWith('the control directory')).length;
  const lodger = shell('echo inside; exec cat');
  await until(() => lodger.output.stdout);
  while (control.mode === 'fuse') {
    const before = starts();
    await unmount(directory);
    await until(() => starts() > before);
    t.equal((await shell('cat disksize')).stdout, '1048576\n');
  }
  t.ok(starts() > 2);
  lodger.child.stdin.end();
});

t.test('a daemon that is stopping lets it be unmounted', options, async (t) => {
  const { directory, control, client, logLines } = await startTestControl(t, 'auto');
  control.stopRestoring();
  await unmount(directory);
  await client.set('zram0/disksize', '1M');
  await control.close();
  t.same(logLines.slice(1), [], 'it is neither missed nor mounted again');
});

t.test(
  'it comes back after its connection is aborted',
  { skip: options.skip || abortSkipReason },
  async (t) => {
    const { shell, directory, device, logLines } = await startTestControl(t, 'fuse');
    const runs = holdCompaction(device);
    const writer = shell('echo 1 > compact');
    await until(() => runs.length === 1);
    await run('umount', ['--force', directory]);
    t.equal((await writer).status, 1);
    await until(() => logLines.filter((line) => line.includes('mounted with FUSE')).length === 2);
    t.ok(runs[0].signal.aborted);
    t.equal((await shell('cat initstate')).stdout, '0\n');
  },
);

t.test('closing stops a running write, and leaves an empty directory', options, async (t) => {
  const { shell, device, control, directory } = await startTestControl(t, 'fuse');
  const runs = holdCompaction(device);
  const writer = shell('echo 1 > compact');
  await until(() => runs.length === 1);
  await control.close();
  t.ok(runs[0].signal.aborted);
  t.equal((await writer).status, 1);
  t.match(await run('ls', ['-A', directory]), { status: 0, stdout: /^$/ });
});
