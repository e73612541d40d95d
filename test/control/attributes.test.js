import { execFileSync } from 'node:child_process';
import { truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { deviceTable } from '../../dist/control/attributes/table.js';
import { MAX_DEVICES } from '../../dist/control/device-registry.js';
import { findFile, writeAttribute } from '../../dist/control/control-file.js';
import { createRegistry, storePages } from '../support/control.js';
import { manyPages, pageMakers } from '../support/pages.js';
import { seededRandom } from '../support/random.js';

const random = seededRandom(1);

async function setUp(t) {
  const parts = await createRegistry(t);
  const pathOf = (name) => (name.startsWith('zram') ? name : `zram0/${name}`);
  const get = (name) => [...findFile(parts.registry, pathOf(name)).read()].join('');
  const set = (name, value) =>
    writeAttribute(parts.registry, pathOf(name), value, { directory: parts.folder });
  /** Each line is a file, a value and the outcome, with `|` between them. */
  const play = async (script) => {
    for (const line of script.trim().split(/\s*\n\s*/)) {
      const [name, value, expected = 'ok'] = line.split(/\s*\|\s*/);
      const outcome = await set(name, `${value}\n`).then(
        () => 'ok',
        (error) => error.code,
      );
      t.equal(outcome, expected, line, { lastError: get('last_error') });
    }
  };
  return { ...parts, get, set, play };
}

t.test('before and after the device starts', async (t) => {
  const { play, get } = await setUp(t);
  await play(`
    compact | 1 | EINVAL
    idle | all | EINVAL
    writeback | idle | EINVAL
    recompress | type=idle | EINVAL
    disksize | 0 | EINVAL
    disksize | 17T | ENOMEM
    comp_algorithm | brotli | EINVAL
    zpool | slab | EINVAL
    recomp_algorithm | zstd | EINVAL
    recomp_algorithm | algo=zstd priority=4 | EINVAL
    recomp_algorithm | algo=zstd priority=0 | EINVAL
    recomp_algorithm | algo=zstd level=3 | EINVAL
    max_comp_streams | anything
    mem_limit | 5000
    mem_used_max | 0
    disksize | 4097
    disksize | 1M | EBUSY
    comp_algorithm | zstd | EBUSY
    recomp_algorithm | algo=zstd | EBUSY
    algorithm_params | priority=2 level=1 | EBUSY
    zpool | zbud | EBUSY
    backing_dev | store | EBUSY
    compressed_writeback | 1 | EBUSY
    writeback | idle | ENODEV
    recompress | type=idle | EINVAL
    idle | some | EINVAL
    idle | -1 | EINVAL
    mem_used_max | 1 | EINVAL
    writeback_batch_size | 0 | EINVAL
    auto_cpu_percent | 101 | EINVAL
    reset | 0 | EINVAL
    mm_stat | 1 | EACCES
    disk_size | 1 | ENOENT
    zram1/disksize | 1M | ENODEV`);
  t.same(['disksize', 'size', 'initstate', 'max_comp_streams'].map(get), ['8192\n', '16\n', '1\n', '1\n']);
  t.equal(get('last_error'), 'mm_stat: mm_stat is read-only (EACCES)\n');
  t.throws(() => get('reset'), { code: 'EACCES' });
  t.throws(() => get('disk_size'), { message: /did you mean disksize\?/ });
});

t.test("the writes in the kernel's manual, in its order", async (t) => {
  const { play, get, folder, device } = await setUp(t);
  writeFileSync(join(folder, 'dictionary'), pageMakers.text(random));
  await play(`
    comp_algorithm | lzo
    comp_algorithm | zstd
    algorithm_params | algo=zstd dict=dictionary
    algorithm_params | priority=1 dict=dictionary
    algorithm_params | algo=zstd level=8 dict=dictionary
    algorithm_params | priority=1 level=9
    backing_dev | store
    compressed_writeback | yes
    recomp_algorithm | algo=zstd priority=1
    recomp_algorithm | algo=deflate priority=2
    disksize | 52428800
    mem_limit | 256K
    mem_limit | 0
    writeback | huge
    idle | all
    writeback | idle
    writeback | huge_idle
    writeback | incompressible
    idle | 86400
    writeback | page_index=1251
    writeback | type=huge_idle
    writeback | page_index=42 page_index=99 page_indexes=100-200 page_indexes=500-700
    writeback_limit | 102400
    writeback_limit_enable | 1
    writeback_batch_size | 64
    recompress | type=idle
    recompress | threshold=3000
    recompress | type=idle threshold=2000
    recompress | type=huge_idle max_pages=42
    recompress | type=huge algo=zstd
    recompress | type=huge priority=1`);
  const shown = device.codecs
    .filter(Boolean)
    .map(({ name, level, dictionary }) => [name, level, dictionary?.length]);
  t.strictSame(shown, [
    ['zstd', 8, 4096],
    ['zstd', 9, undefined],
    ['deflate', undefined, undefined],
  ]);
  t.match(get('recomp_algorithm'), /^#1: .*\[zstd\] deflate \n#2: .*zstd \[deflate\] \n$/);
  t.equal(get('backing_dev'), `${folder}/store\n`);
  await play(`
    writeback | page_index=12800 | ERANGE
    writeback | page_indexes=9-3 | ERANGE
    writeback | page_indexes=0-99999999999999999999 | ERANGE
    writeback | page_indexes=3 | EINVAL
    writeback | idle huge | EINVAL
    writeback | cold | EINVAL
    writeback | | EINVAL
    writeback | PAGE_INDEXES = 3 - 9
    recompress | type=idle priority=3 | EINVAL
    recompress | algo=lz4hc | EINVAL
    recompress | threshold=4096 | EINVAL
    recompress | group=1 | EINVAL
    recompress | group=17 | EINVAL
    recompress | typo=idle | EINVAL`);
});

t.test('parameters that cannot be used change nothing', async (t) => {
  const { play, get, folder, device } = await setUp(t);
  execFileSync('mkfifo', [join(folder, 'fifo')]);
  for (const name of ['empty', 'huge']) writeFileSync(join(folder, name), '');
  truncateSync(join(folder, 'huge'), 2 ** 33);
  await play(`
    comp_algorithm | zstd
    algorithm_params | level=5
    algorithm_params | algo=deflate level=1 | EINVAL
    algorithm_params | algo=zstd priority=1 | EINVAL
    algorithm_params | level=99 | EINVAL
    algorithm_params | dict=fifo | EINVAL
    algorithm_params | dict=empty | EINVAL
    algorithm_params | dict=huge | EINVAL
    algorithm_params | dict=. | EINVAL
    algorithm_params | dict=missing | EINVAL`);
  t.match(get('last_error'), /dictionary ".*missing": no such file or directory \(EINVAL\)/);
  await play(`
    algorithm_params | priority=2 level=19
    recomp_algorithm | algo=deflate priority=2 | EINVAL`);
  t.equal(device.codecs[0].level, 5);
  t.equal(get('recomp_algorithm'), '');
});

t.test('a file system is overwritten only when forced', async (t) => {
  const { set, get, folder } = await setUp(t);
  execFileSync('/sbin/mkfs.ext4', ['-q', join(folder, 'store'), '4M'], { stdio: 'ignore' });
  await t.rejects(set('backing_dev', 'store'), /ext/);
  await set('backing_dev_force', '1');
  await set('backing_dev', 'store');
  t.equal(get('backing_dev'), `${folder}/store\n`);
  await set('backing_dev', 'A store \r\n');
  t.equal(get('backing_dev'), `${folder}/A store \n`, 'blanks and letter case count in a path');
  await set('backing_dev', 'None');
  t.equal(get('backing_dev'), 'none\n');
});

t.test('reset restores every default', async (t) => {
  const { play, get, device } = await setUp(t);
  const readable = deviceTable.filter(({ read, onDemand }) => read && !onDemand);
  const readAll = () => Object.fromEntries(readable.map(({ name }) => [name, get(name)]));
  const defaults = readAll();
  await play(`
    comp_algorithm | deflate
    recomp_algorithm | algo=zstd
    algorithm_params | priority=2 level=19
    zpool | zbud
    backing_dev_force | 1
    backing_dev_encrypt | 0
    backing_dev | store
    compressed_writeback | 1
    writeback_limit | 9
    writeback_limit_enable | 2
    writeback_batch_size | 4
    mem_limit | 1M
    auto_cpu_percent | 77%
    auto_cold_seconds | 77
    damon/enabled | Y
    auto | on
    disksize | 1M
    idle | never | EINVAL`);
  await storePages(device, manyPages(random, 20));
  const changed = readAll();
  const unchanged = readable.filter(({ name, write }) => write && changed[name] === defaults[name]);
  t.same(
    unchanged.map(({ name }) => name),
    ['max_comp_streams'],
    'the test changes every setting',
  );
  await play('reset | 1');
  t.same(readAll(), defaults);
  await play('recomp_algorithm | algo=deflate priority=2');
});

t.test('formats', async (t) => {
  const { set, get, device } = await setUp(t);
  t.throws(() => get('block_state'), { code: 'EINVAL' });
  await set('disksize', '1T');
  await storePages(device, Buffer.concat([pageMakers.sameFilled(random), random.bytes(4096)]), 2 ** 27);
  await set('idle', 'ALL');
  t.match(
    get('block_state'),
    /^ {3}134217728 [ \d]{12}\.\d{6} s\.{5}\n {3}134217729 [ \d]{12}\.\d{6} \.\.hi\.\.\n$/,
  );
  t.match(get('mm_stat'), /^ {4}8192 {5}4096 [ \d]{8} {8}0 [ \d]{8} {8}1 {8}0 {8}1 {8}1\n$/);
  t.equal(get('io_stat'), '       0        0 0        0\n');
  t.match(get('stat'), /^[ \d]{8}( [ \d]{8}){16}\n$/);
  t.equal(get('stat').trim().split(/ +/)[6], '16', 'sectors written');
  t.match(get('auto_stat'), /^([a-z_]+ \d+\n)+$/);
  t.match(get('damon/memory_idle_ms_percentiles'), /^-?\d+(,-?\d+){100}\n$/);
});

t.test('devices come and go', async (t) => {
  const { play, get, set, registry } = await setUp(t);
  t.same([get('zram-control/hot_add'), get('zram-control/hot_add')], ['1\n', '2\n']);
  const stale = findFile(registry, 'zram1/disksize');
  const { device } = registry.find('zram1');
  await set('zram1/disksize', '1M');
  device.attach();
  await play(`
    zram1/reset | 1 | EBUSY
    zram-control/hot_remove | 1 | EBUSY
    zram-control/hot_remove | one | EINVAL
    zram-control/hot_remove | 7 | ENODEV`);
  t.equal(get('zram-control/last_error'), 'hot_remove: there is no device zram7 (ENODEV)\n');
  const removal = set('zram-control/hot_remove', '1');
  setImmediate(() => device.detach());
  await t.resolves(removal, 'a client that is just leaving is waited for');
  t.equal(get('zram-control/hot_add'), '1\n');
  await t.rejects(stale.write('1M'), { code: 'ENODEV' }, 'an open file does not pass to the successor');
  while (registry.list().length < MAX_DEVICES) registry.add();
  t.throws(() => get('zram-control/hot_add'), { code: 'ENOSPC' });
});
