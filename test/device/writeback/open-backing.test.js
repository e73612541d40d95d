import { execFileSync, spawnSync } from 'node:child_process';
import fs from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { openBacking, reopenBacking } from '../../../dist/device/writeback/open-backing.js';
import { Region } from '../../../dist/linux/memory.js';
import { PAGE } from '../../support/pages.js';
import { seededRandom } from '../../support/random.js';

const MIB = 2 ** 20;
const PATH = `${process.env.PATH}:/usr/sbin:/sbin`;
const run = (program, ...args) =>
  execFileSync(program, args, { stdio: 'pipe', env: { ...process.env, PATH } });
const storeIn = (t) => join(t.testdir(), 'the store');
const modeOf = (path) => fs.statSync(path).mode & 0o777;

function makeBlank(path, sizeBytes) {
  fs.writeFileSync(path, '', { mode: 0o644 });
  fs.truncateSync(path, sizeBytes);
}

function patch(path, offset, bytes) {
  const fd = fs.openSync(path, 'r+');
  fs.writeSync(fd, bytes, 0, bytes.length, offset);
  fs.closeSync(fd);
}

/** Leaves the store as a killed daemon does, with every usable block full of signatures. */
function useAndGetKilled(path) {
  const dist = new URL('../../../dist/', import.meta.url);
  const script = `
    const { openBacking } = await import('${dist}device/writeback/open-backing.js');
    const { Region } = await import('${dist}linux/memory.js');
    const store = await openBacking(process.argv[1]);
    await store.prepare(${MIB});
    const page = new Region(4096);
    page.bytes.write('\\x01CD001');
    page.bytes.write('SWAPSPACE2', 4086);
    for (let block = 0; block < store.blockCount; block++) {
      if (!store.reservedBlocks.includes(block)) await store.write(block, 1, page.address);
    }
    process.kill(process.pid, 'SIGKILL');`;
  const result = spawnSync(process.execPath, ['--input-type=module', '-e', script, path], {
    encoding: 'utf8',
  });
  if (result.signal !== 'SIGKILL') throw new Error(result.stderr);
}

t.test('a missing file is created private, preallocated, used directly, and removed', async (t) => {
  const path = storeIn(t);
  const store = await openBacking(path);
  t.equal(modeOf(path), 0o600);
  t.equal(store.blockCount, 0);
  await t.rejects(store.prepare(2 ** 50), { code: 'ENOSPC', message: /the store: it needs \d+ more bytes/ });
  t.equal(fs.statSync(path).size, 0);
  await store.prepare(4 * MIB);
  t.equal(store.blockCount - store.reservedBlocks.length, 1024);
  t.ok(fs.statSync(path).blocks * 512 >= store.blockCount * PAGE);

  const [source, target] = [new Region(3 * PAGE), new Region(3 * PAGE)];
  seededRandom(1)
    .bytes(3 * PAGE)
    .copy(source.bytes);
  await store.write(20, 3, source.address);
  await store.read(20, 3, target.address);
  t.ok(target.bytes.equals(source.bytes));
  const fd = fs
    .readdirSync('/proc/self/fd')
    .find(
      (fd) => fs.statSync(`/proc/self/fd/${fd}`, { throwIfNoEntry: false })?.ino === fs.statSync(path).ino,
    );
  t.ok(
    parseInt(/flags:\s+(\d+)/.exec(fs.readFileSync(`/proc/self/fdinfo/${fd}`, 'utf8'))[1], 8) &
      fs.constants.O_DIRECT,
  );
  await t.rejects(store.write(store.blockCount - 1, 2, source.address), { code: 'ERANGE' });
  fs.truncateSync(path, 22 * PAGE);
  await t.rejects(store.read(20, 3, target.address), { code: 'EIO' });
  await Promise.all([store.close(), store.close()]);
  t.notOk(fs.existsSync(path));
});

t.test('a file that has taken the name of ours is not removed', async (t) => {
  const path = storeIn(t);
  const store = await openBacking(path);
  fs.rmSync(path);
  fs.writeFileSync(path, 'mine');
  await store.close();
  t.equal(fs.readFileSync(path, 'utf8'), 'mine');
});

t.test('a blank file keeps its size, becomes private, and is left blank', async (t) => {
  for (const sizeBytes of [0, 10 * PAGE + 100]) {
    const path = storeIn(t);
    makeBlank(path, sizeBytes);
    const store = await openBacking(path);
    await store.prepare(MIB);
    t.equal(store.blockCount - store.reservedBlocks.length, sizeBytes ? 8 : 256);
    t.equal(modeOf(path), 0o600);
    const page = new Region(PAGE);
    page.bytes.fill('secret');
    await store.write(5, 1, page.address);
    await store.close();
    t.ok(fs.readFileSync(path).equals(Buffer.alloc(sizeBytes)));
  }
});

t.test('a file in use is refused under any name, forced or not', async (t) => {
  const path = storeIn(t);
  makeBlank(path, MIB);
  fs.linkSync(path, `${path}.link`);
  const store = await openBacking(path);
  await t.rejects(openBacking(`${path}.link`, { force: true }), { code: 'EBUSY', message: /locked/ });
  t.equal(spawnSync('flock', ['-n', path, 'true']).status, 1);
  t.throws(() => run('qemu-io', '-f', 'raw', '-c', 'write 0 512', path), { message: /lock/ });
  await store.close();
  await (await openBacking(path)).close();
});

t.test('what cannot be a store is refused, with the cause', async (t) => {
  const folder = t.testdir({ dangling: t.fixture('symlink', 'nowhere'), tiny: '\0'.repeat(2 * PAGE) });
  run('mkfifo', join(folder, 'fifo'));
  for (const [path, code, message] of [
    [folder, 'EISDIR', /directory/],
    ['/dev/null', 'ENODEV', /neither/],
    [join(folder, 'fifo'), 'ENODEV', /neither/],
    ['/dev/uzram-no-such-disk', 'ENOENT', /no such device/],
    [join(folder, 'absent/file'), 'ENOENT', /folder does not exist/],
    [join(folder, 'dangling'), 'EEXIST', /link to nothing/],
    [join(folder, 'tiny'), 'EINVAL', /no room/],
    [join(folder, 'a\0b'), 'EINVAL', /NUL/],
    ['/proc/self/comm', 'EINVAL', /direct I\/O/],
  ]) {
    await t.rejects(openBacking(path, { force: true }), { code, message });
  }
});

const FORMATTERS = [
  [/ext4/, (path) => run('mkfs.ext4', '-qF', path)],
  [/swap area/, (path) => run('mkswap', path)],
  ...[['-1', '-n14'], ['-1', '-n30'], ['-2', '-n14'], ['-2', '-n30'], ['-3']].map((flags) => [
    /Minix/,
    (path) => run('mkfs.minix', ...flags, path),
  ]),
  [/BFS/, (path) => run('mkfs.bfs', path)],
  [/cramfs/, (path) => run('mkfs.cramfs', import.meta.dirname, path)],
  [/qcow2/, (path) => run('qemu-img', 'create', '-f', 'qcow2', path, '1G')],
  [/VHDX/, (path) => run('qemu-img', 'create', '-f', 'vhdx', path, '8M')],
  [/VDI/, (path) => run('qemu-img', 'create', '-f', 'vdi', path, '1G')],
  [/a LUKS volume/, (path) => patch(path, 0, Buffer.from('LUKS\xba\xbe', 'latin1'))],
  [/an LVM physical volume/, (path) => patch(path, 512, Buffer.from('LABELONE'))],
  [/a VDO volume/, (path) => patch(path, 0, Buffer.from('dmvdo001'))],
  [/a BitLocker volume/, (path) => patch(path, 3, Buffer.from('-FVE-FS-'))],
  [/btrfs/, (path) => patch(path, 65600, Buffer.from('_BHRfS_M'))],
  ...[4096, 4 * MIB - 8192, 4 * MIB - 65536].map((offset) => [
    /md RAID/,
    (path) => patch(path, offset, Buffer.from('fc4e2ba9', 'hex')),
  ]),
];

t.test('signatures need force, on a blank file and on a store that was ours', async (t) => {
  const path = storeIn(t);
  makeBlank(path, 4 * MIB);
  useAndGetKilled(path);
  const used = fs.readFileSync(path);
  t.ok(used.includes('SWAPSPACE2'));
  await t.resolves((await openBacking(path)).close(), 'pages that look like signatures do not count');
  for (const [message, format] of FORMATTERS) {
    for (const before of [Buffer.alloc(4 * MIB), used]) {
      fs.writeFileSync(path, before);
      format(path);
      fs.truncateSync(path, 4 * MIB);
      const formatted = fs.readFileSync(path);
      await t.rejects(openBacking(path), { code: 'EEXIST', message: before === used ? /it holds/ : message });
      await (await openBacking(path, { force: true })).close();
      t.ok(fs.readFileSync(path).equals(formatted), 'nothing changes before prepare');
    }
  }
});

t.test("somebody's data needs force, wherever in the file it lies", async (t) => {
  const path = storeIn(t);
  for (const [sizeBytes, offset] of [
    [5, 0],
    [8 * MIB, 100_000],
    [8 * MIB, 8 * MIB - 5],
    [MIB + 9, MIB + 4],
  ]) {
    makeBlank(path, sizeBytes);
    patch(path, offset, Buffer.from('diary'));
    await t.rejects(openBacking(path), { code: 'EEXIST', message: /data that uzram did not write/ });
  }
});

t.test('the file that a killed daemon created is sized anew, and removed in the end', async (t) => {
  const path = storeIn(t);
  useAndGetKilled(path);
  const store = await openBacking(path);
  await store.prepare(2 * MIB);
  t.equal(store.blockCount - store.reservedBlocks.length, 512);
  t.notOk(fs.readFileSync(path).includes('SWAPSPACE2'));
  await store.close();
  t.notOk(fs.existsSync(path));
});

/** A prepared store with one block written, whose descriptor the test may pass on or close, as a dying daemon would. */
async function leftStore(t) {
  const path = storeIn(t);
  const store = await openBacking(path);
  await store.prepare(MIB);
  const page = new Region(PAGE);
  page.bytes.fill('kept');
  await store.write(2, 1, page.address);
  const faults = [];
  const record = JSON.parse(JSON.stringify(store.record));
  return {
    ...{ path, fd: store.fd, faults, record },
    reopen: (heldFd) => reopenBacking(record, (message) => faults.push(message), heldFd),
    async holdsPage(reopened) {
      await reopened.read(2, 1, page.bytes.fill(0) && page.address);
      return page.bytes.equals(Buffer.alloc(PAGE, 'kept'));
    },
  };
}

t.test('with its descriptor, a store is taken over whatever became of its path', async (t) => {
  const { path, fd, faults, reopen, holdsPage } = await leftStore(t);
  fs.renameSync(path, `${path}.moved`);
  fs.writeFileSync(path, 'somebody else');
  const store = await reopen(fd);
  t.ok(await holdsPage(store));
  await t.rejects(openBacking(`${path}.moved`, { force: true }), { code: 'EBUSY' });
  await store.close();
  t.same(
    [fs.statSync(`${path}.moved`).size, fs.readFileSync(path, 'utf8'), faults],
    [0, 'somebody else', []],
  );
});

t.test('without one, it is claimed again by its path, and removed at the end as before', async (t) => {
  const { path, fd, faults, reopen, holdsPage } = await leftStore(t);
  fs.closeSync(fd);
  const otherFd = fs.openSync('/dev/null');
  t.teardown(() => fs.closeSync(otherFd));
  const store = await reopen(otherFd);
  t.ok(await holdsPage(store));
  await t.rejects(openBacking(path), { code: 'EBUSY' });
  await store.close();
  t.same([fs.existsSync(path), faults], [false, []]);
});

const losses = {
  'it is gone': (path) => fs.renameSync(path, `${path}.moved`),
  'something else has taken its place': (path) => {
    fs.copyFileSync(path, `${path}.copy`);
    fs.renameSync(`${path}.copy`, path);
  },
  'something else has taken': (path) => fs.writeFileSync(path, Buffer.alloc(2 * MIB, 'the same inode')),
  'it is locked': async (path, t) => {
    const other = await openBacking(path);
    t.teardown(() => other.close());
  },
};

for (const [cause, lose] of Object.entries(losses)) {
  t.test(`a store is left alone, and fails its I/O, if ${cause}`, async (t) => {
    const { path, fd, faults, record, reopen, holdsPage } = await leftStore(t);
    fs.closeSync(fd);
    await lose(path, t);
    const contents = () => fs.existsSync(path) && fs.readFileSync(path, 'latin1');
    const before = contents();
    const store = await reopen();
    t.match(faults, [cause]);
    t.same([store.isLost, store.record], [true, record]);
    await t.rejects(holdsPage(store), { code: 'EIO', message: cause });
    await store.close();
    t.ok(contents() === before);
  });
}
