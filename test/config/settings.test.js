import { mkdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import t from 'tap';
import { createProgram } from '../../dist/cli/program.js';
import { findDropIns } from '../../dist/config/files.js';
import { formatSettings } from '../../dist/config/format-settings.js';
import { DAEMON_KEYS, DEVICE_KEYS } from '../../dist/config/keys.js';
import { loadSettings } from '../../dist/config/settings.js';
import { scratchDirectory } from '../support/daemon.js';

const MIB = 2 ** 20;
const directory = scratchDirectory(t);
let fileCount = 0;

function writeTree(files) {
  const root = join(directory, String(fileCount++));
  for (const [path, content] of Object.entries(files)) {
    mkdirSync(dirname(join(root, path)), { recursive: true });
    writeFileSync(join(root, path), content);
  }
  return root;
}

function load(content, flags = {}, ramMebibytes = 6000) {
  return loadSettings(
    { '--config': join(writeTree({ 'u.conf': content }), 'u.conf'), ...flags },
    ramMebibytes,
  );
}

const meaningOf = (settings) => formatSettings({ ...settings, files: [] });
const sizesOf = ({ devices }) =>
  devices.map(({ name, sizeBytes }) => [name, sizeBytes && sizeBytes.value / MIB]);

const SAMPLE = `[uzram]
threads = 3
listen = localhost:10809
control-mode = files

[zram0]
zram-size = min(ram / 2, 4g)
zram-resident-limit = ram / 8
compression-algorithm = lz4 zstd(level=3)
swap-priority = 7
pool = zbud
auto = yes

[zram2]
host-memory-limit = none
mount-point = /7
fs-type = ext4
options = noatime,discard
`;

t.test('a file gives its values', async (t) => {
  t.match(load(SAMPLE), {
    threadCount: 3,
    listen: { host: '127.0.0.1', port: 10809 },
    controlMode: 'files',
    devices: [
      {
        name: 'zram0',
        sizeBytes: { value: 3000 * MIB },
        residentLimitBytes: { value: 750 * MIB },
        algorithms: { value: [{ name: 'lz4' }, { name: 'zstd', parameters: ['level=3'] }] },
        pool: { value: 'zbud' },
        auto: { value: true },
        use: { kind: 'swap', priority: 7, options: 'discard' },
      },
      {
        name: 'zram2',
        use: { kind: 'file-system', type: 'ext4', mountPoint: '/7', options: 'noatime,discard' },
      },
    ],
  });
});

t.test('how a file was saved makes no difference', async (t) => {
  const utf16 = (text) => Buffer.from(text, 'utf16le');
  const variants = {
    'byte-order mark': `\uFEFF${SAMPLE}`,
    'CR LF': SAMPLE.replaceAll('\n', '\r\n'),
    CR: SAMPLE.replaceAll('\n', '\r'),
    'UTF-16LE': utf16(`\uFEFF${SAMPLE.replaceAll('\n', '\r\n')}`),
    'UTF-16BE': utf16(`\uFEFF${SAMPLE}`).swap16(),
    'UTF-16LE without a mark': utf16(SAMPLE),
    'UTF-16BE without a mark': utf16(SAMPLE).swap16(),
    'Latin-1 in a comment': Buffer.from(`# größe\n${SAMPLE.replace('= 7', '= 7 # größer')}`, 'latin1'),
    'upper case': SAMPLE.toUpperCase(),
    'no blanks': SAMPLE.replaceAll(' = ', '=').trim(),
    'many blanks': SAMPLE.replace(/[=,[\]()]/g, ' \t$&  ').replaceAll('\n', ' \n\n\t'),
    'no-break spaces': SAMPLE.replaceAll(' ', '\u00A0'),
    underscores: SAMPLE.replaceAll('-', '_'),
    quotes: SAMPLE.replace(/= (.*)/g, '= "$1"'),
    comments: SAMPLE.replaceAll('\n', ' # a comment\n; another \\\n'),
    'continued lines': SAMPLE.replace('2, ', '2, \\\n# between\n    '),
    "zram-generator's recompression parameters": SAMPLE.replace('(level=3)', '(level=3) (type=idle)'),
  };
  const expected = meaningOf(load(SAMPLE));
  for (const [name, content] of Object.entries(variants)) t.equal(meaningOf(load(content)), expected, name);
  t.equal(meaningOf(load(expected)), expected, 'what --check prints means the same');
});

t.test("zram-generator's sizes", async (t) => {
  const sizes = (body, ram) => sizesOf(load(`[zram1]\n${body}`, {}, ram));
  t.same(sizes('', 1000), [['zram1', 500]]);
  t.same(sizes('', 64000), [['zram1', 4096]]);
  t.same(sizes('zram-fraction = 0.25', 64000), [['zram1', 16000]]);
  t.same(sizes('max-zram-size = 300', 1000), [['zram1', 300]]);
  t.same(sizes('zram-fraction = 1.5\nmax-zram-size = none\nzram-size = 1', 1000), [['zram1', 1500]]);
  t.same(sizes('zram-size = 1\nzram-size =', 1000), [['zram1', 500]], 'an empty value restores the default');
  t.same(sizes('host-memory-limit = 1000', 1000), [['zram1', 500]]);
  for (const body of ['host-memory-limit = 999', 'memory-limit = 0.5G', 'zram-size = 0']) {
    const settings = load(`[zram1]\n${body}`, {}, 1000);
    t.same(sizesOf(settings), [['zram0', undefined]], `${body} leaves only a device that waits`);
    t.equal(settings.devices[0].use, undefined);
    t.match(settings.skipped, [/^zram1 is left out: .*u\.conf:2/]);
  }
});

t.test('what a device is for', async (t) => {
  const use = (body) => load(`[zram0]\n${body}`).devices[0].use;
  t.same(use(''), { kind: 'swap', priority: 100, options: 'discard' });
  t.same(use('fs-type = swap\noptions =\nswap-priority = -1'), { kind: 'swap', priority: -1, options: '' });
  t.match(use('mount-point = "/Srv/a #b/./"'), { type: 'ext2', mountPoint: '/Srv/a #b' });
  t.same(use('fs-type = xfs'), {
    kind: 'file-system',
    type: 'xfs',
    mountPoint: undefined,
    options: 'discard',
  });
  t.equal(use('options = X-mount.mode=1777, NoAtime').options, 'X-mount.mode=1777,noatime');
});

t.test('a mistake names its line and its cause', async (t) => {
  const cases = [
    ['zram-size = 1', /:1: zram-size needs a section above it/],
    ['\n[zram]', /:2: unknown section \[zram\]/],
    ['[zram256]', /:1: unknown section/],
    ['[zram0', /:1: a section starts with/],
    ['[zram0]\r\n\r\nzram-size 4G', /:3: expected "key = value"/],
    ['[zram0]\nzram-sise = 1', /:2: unknown key "zram-sise": use zram-size, /],
    ['[zram0]\nmem-limit = 1', /:2: unknown key "mem-limit": use zram-resident-limit$/],
    ['[zram0]\nconstructor = 1', /:2: unknown key/],
    ['[zram0]\nthreads = 1', /:2: threads belongs in the \[uzram\] section/],
    ['[uzram]\nauto = 1', /:2: auto belongs in a section such as \[zram0\]/],
    ['[zram0]\nzram-size = ram /\nzram-size = 1', /:2: zram-size: expected a number/],
    ['[zram0]\nzram-size = 4294967296', /:2: zram-size: .*counts MiB/],
    ['[zram0]\nswap-priority = 40000', /:2: swap-priority: .*-1 to 32767/],
    ['[zram0]\nzram-fraction = 0,5', /:2: zram-fraction: expected a number/],
    ['[zram0]\nauto = maybe', /:2: auto: .*neither on nor off/],
    ['[zram0]\nmount-point = tmp', /:2: mount-point: give an absolute path/],
    ['[zram0]\nmount-point = "/tmp', /:2: the closing quote/],
    ['[zram0]\nmount-point = /a\nfs-type = swap', /:2: mount-point: swap cannot be mounted \(see .*:3/],
    ['[zram0]\nfs-type = ../x', /:2: fs-type: expected swap/],
    ['[zram0]\nmount-point = /a\n[zram1]\nmount-point = /a/', /:4: .*cannot share a mount point \(see .*:2/],
    ['[zram0]\nwriteback-device = /a\n[zram1]\nwriteback-device = /a', /:4: .*cannot share/],
    ['[zram0]\ncompression-algorithm = zstd(level=3', /:2: .*brackets must come in pairs/],
    [Buffer.from('[zram0]\nmount-point = /größe', 'latin1'), /:2: .*save the file as UTF-8/],
    ['[uzram]\nlisten = 10809', /:2: listen: expected HOST:PORT/],
    ['[uzram]\nlisten = 0.0.0.0:10809', /:2: listen: 0.0.0.0 is not loopback.*allow-remote/],
    ['[uzram]\nlisten = [::]:10809', /:2: listen: :: is not loopback/],
    ['#'.repeat(300_000), /u\.conf: a configuration file holds at most/],
  ];
  for (const [content, message] of cases) t.throws(() => load(content), { message }, String(message));
  t.throws(() => loadSettings({ '--config': join(directory, 'absent') }), /absent: no such file/);
  t.throws(() => loadSettings({ '--config': directory }), /this is a directory/);
  t.equal(load('[uzram]\nlisten = [::]:1\nallow-remote = yes').listen.host, '::');
});

t.test('drop-ins apply in order of name, after the file', async (t) => {
  const root = writeTree({
    'u.conf': '[zram0]\nzram-size = 1\nswap-priority = 1',
    'u.conf.d/20-b.conf': '[zram0]\nzram-size = 3',
    'u.conf.d/10-a.conf': '[zram0]\nzram-size = 2\n[zram1]\nzram-size = 5',
    'u.conf.d/30-c.conf.bak': 'rubbish',
    'u.conf.d/.hidden.conf': 'rubbish',
  });
  const settings = loadSettings({ '--config': join(root, 'u.conf') });
  t.same(Object.fromEntries(sizesOf(settings)), { zram0: 3, zram1: 5 });
  t.equal(settings.devices[0].use.priority, 1);
});

t.test("an administrator's drop-in hides a package's", async (t) => {
  const paths = ['usr/lib/uzram.conf.d/1.conf', 'run/uzram.conf.d/2.conf', 'etc/uzram.conf.d/3.conf'];
  const root = writeTree(
    Object.fromEntries([...paths, 'usr/lib/uzram.conf.d/4.conf'].map((path) => [path, ''])),
  );
  symlinkSync('/dev/null', join(root, 'etc/uzram.conf.d/4.conf'));
  const expected = [...paths, 'etc/uzram.conf.d/4.conf'].map((path) => join(root, path));
  t.same(findDropIns(join(root, 'etc/uzram.conf'), root), expected);
});

t.test('flags win', async (t) => {
  const file = '[uzram]\nthreads = 3\n[zram1]\nauto = on\nwriteback-device = /a\nforce-writeback-device = 1';
  const settings = load(file, {
    '--threads': '2',
    '--size': '1048576',
    '--auto': 'false',
    '--backing-dev': 'b',
  });
  t.equal(settings.threadCount, 2);
  t.same(sizesOf(settings), [['zram1', 1]], 'a flag counts bytes, as disksize does');
  t.match(settings.devices, [{ auto: { value: false }, backingPath: { value: join(process.cwd(), 'b') } }]);
  t.equal(
    settings.devices[0].forceBacking,
    undefined,
    "leave to overwrite the file's device does not carry over",
  );

  const { devices } = load('', { '--devices': '2', '--size': '1M', '--backing-dev': '/b' });
  t.same(Object.fromEntries(sizesOf({ devices })), { zram0: 1, zram1: 1 });
  t.strictSame([devices[0].backingPath.value, devices[1].backingPath], ['/b', undefined]);
  t.strictSame([devices[0].use, devices[1].use], [undefined, undefined], 'flags alone never ask for swap');
});

t.test('switches come from the file or from a flag', async (t) => {
  const switchesOf = ({ allowUnsafeSwap, devices }) => [allowUnsafeSwap, devices[0].trackFreedSlots];
  const file = load('[uzram]\nallow-unsafe-swap = yes\n[zram0]\ntrack-freed-slots = no');
  t.strictSame(switchesOf(load('')), [false, true]);
  t.strictSame(switchesOf(file), [true, false]);
  t.strictSame(switchesOf(load('[zram0]\ntrack-freed-slots = Check')), [false, 'check']);
  t.match(meaningOf(file), /^allow-unsafe-swap = yes$/m);
  t.strictSame(switchesOf(load('', { '--allow-unsafe-swap': 'true', '--track-freed-slots': 'false' })), [
    true,
    false,
  ]);
});

t.test('an address beyond loopback needs a key for every way in, or leave to do without', async (t) => {
  const remote = (lines) => () => load(`[uzram]\nlisten = 0.0.0.0:10809\n${lines}`);
  const [psk, certificates] = ['tls-psk = /k\n', 'tls-certificates = /c\n'];
  for (const open of ['', certificates, psk + certificates]) {
    t.throws(remote(open), /not loopback.*--tls-psk.*--allow-remote/);
    t.match(meaningOf(remote(`${open}allow-remote = yes`)()), /^allow-remote = yes$/m);
  }
  t.strictSame(remote(psk)().tls, { pskPath: '/k', certificatesPath: undefined, verifyPeer: false });
  t.match(meaningOf(remote(`${certificates}tls-verify-peer = yes`)()), /^allow-remote = no$/m);
  t.throws(remote(`${psk}tls-verify-peer = yes`), /u.conf:4: tls-verify-peer: .*tls-certificates/);
});

t.test('recovery and the transport', async (t) => {
  const of = ({ recover, recoveryTimeoutSeconds, devices }) => [
    recover,
    recoveryTimeoutSeconds,
    devices[0].transport,
  ];
  t.strictSame(of(load('')), [true, 60, 'nbd']);
  const file = load('[uzram]\nrecover = no\nrecovery-timeout = 90 s\n[zram0]\ntransport = UBLK');
  t.strictSame(of(file), [false, 90, 'ublk']);
  t.strictSame(of(load(meaningOf(file))), of(file));
  t.throws(() => load('[uzram]\nrecovery-timeout = 0'), /recovery-timeout: .*5 to 3600/);
  t.throws(() => load('[zram0]\ntransport = tcp'), /transport: .*nbd, ublk or auto/);
});

t.test('a backing store that a flag names is encrypted, whatever the file says of its own', async (t) => {
  const file = '[zram0]\nwriteback-device = /dev/mapper/crypt\nencrypt-writeback-device = no';
  t.equal(load(file).devices[0].encryptBacking.value, false);
  t.equal(load(file, { '--backing-dev': '/plain.img' }).devices[0].encryptBacking, undefined);
});

t.test('a daemon on paths of its own reads no file, and waits for its size', async (t) => {
  const settings = loadSettings({ '--socket': '/a/s' });
  t.same(
    [settings.files, sizesOf(settings), settings.controlPath],
    [[], [['zram0', undefined]], '/a/s.control'],
  );
});

t.test('every flag has a key, and the manual and the shipped file know each key', async (t) => {
  const keys = { ...DAEMON_KEYS, ...DEVICE_KEYS };
  const serve = createProgram().commands.find((command) => command.name() === 'serve');
  const flags = new Set(serve.options.map(({ long }) => long.replace('--no-', '--')));
  const keyed = Object.values(keys).flatMap(({ flag }) => flag ?? []);
  t.same([...flags].sort(), [...keyed, '--check', '--config'].sort());

  const read = (path) => readFileSync(join(import.meta.dirname, '../..', path), 'utf8');
  const missing = (isThere) => Object.keys(keys).filter((key) => !isThere(key));
  t.same(
    missing((key) => read('docs/configuration.md').includes(`\`${key}\``)),
    [],
  );
  const shipped = read('systemd/uzram.conf');
  t.same(
    missing((key) => shipped.includes(`${key} = `)),
    ['zram-fraction', 'max-zram-size'],
  );
  t.match(load(shipped).devices, [{ name: 'zram0', auto: { value: true }, use: { kind: 'swap' } }]);
  t.ok(load(shipped).devices[0].residentLimitBytes.value > 0);
  t.ok(load(shipped.replace(/^#(?=\S+ = )/gm, '')).listen, 'its commented lines are valid too');
});
