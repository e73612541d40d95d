import * as fs from 'node:fs';
import { dirname, join } from 'node:path';
import t from 'tap';
import { formatAlgorithms } from '../../dist/config/algorithms.js';
import { runCommands } from '../../dist/config/commands.js';
import { formatSettings } from '../../dist/config/format-settings.js';
import { loadSettings } from '../../dist/config/settings.js';
import { runUzram, scratchDirectory, startDaemon, waitFor } from '../support/daemon.js';

const RAM = 6000;
const directory = scratchDirectory(t);

/** A host's tree, with `content` as its /etc/uzram.conf. */
function host(content, others = {}) {
  const root = fs.mkdtempSync(join(directory, 'host-'));
  for (const [path, text] of Object.entries({ 'etc/uzram.conf': content, ...others })) {
    fs.mkdirSync(dirname(join(root, path)), { recursive: true, mode: 0o755 });
    fs.writeFileSync(join(root, path), text, { mode: 0o644 });
  }
  const config = join(root, 'etc/uzram.conf');
  return { root, config, load: (path = config) => loadSettings({ '--config': path }, RAM, root) };
}

const load = (content, others) => host(content, others).load();
const mebibytesOf = ({ devices }) => devices[0].sizeBytes.value / 2 ** 20;

t.test('every form of the algorithm line', async (t) => {
  const cases = [
    ['lz4 zstd(type=idle)', 'lz4 zstd'],
    ['lzo-rle zstd(level=3) (type=idle)', 'lzo-rle zstd(level=3)'],
    ['(type=huge,threshold=3000) lz4 zstd(max_pages=9,level=1,level=5)', 'lz4 zstd(level=5)'],
    ['(type=idle)', 'lz4'],
    ['zstd()', 'zstd'],
    ['842', 'lz4', /:2: compression-algorithm: .*842; lz4 is used in its place$/],
    ['842(level=99) zstd(level=2)', 'lz4 zstd(level=2)', /842; lz4 is used/],
    ['zstd 842 deflate', 'zstd deflate', /842; it is left out$/],
    ['deflate(deflate.winbits=-11,level=2)', 'deflate(level=2)', /not "deflate.winbits"; it is ignored$/],
    ['zstd (anything)', 'zstd', /not "anything"/],
    ['(level=3) zstd', 'zstd', /those before it are ignored$/],
    ['lz4 lzo lz4hc zstd deflate', 'lz4 lzo lz4hc zstd', /at most 3 secondaries; deflate is left out$/],
  ];
  for (const [line, meaning, ...warnings] of cases) {
    const settings = load(`[zram0]\ncompression-algorithm = ${line}`);
    t.equal(formatAlgorithms(settings.devices[0].algorithms.value), meaning, line);
    t.equal(settings.warnings.length, warnings.length);
    t.match(settings.warnings, warnings);
  }
  t.same(load('[zram0]\ncompression-algorithm = 842\ncompression-algorithm = zstd').warnings, []);
  t.throws(() => loadSettings({ '--config': '/dev/null', '--algorithm': '842' }), /--algorithm: .*842$/);
});

t.test('a warning reaches --check and the log, and a dictionary is found beside its file', async (t) => {
  const { root } = host('', {
    'a (b), c/u.conf': '[zram0]\nzram-size = 1\ncompression-algorithm = 842 zstd(dict=words)',
    'a (b), c/words': 'some words '.repeat(99),
  });
  const flags = ['--config', join(root, 'a (b), c/u.conf')];
  const { code, stdout, stderr } = await runUzram(['serve', '--check', ...flags]);
  t.equal(code, 0);
  t.match(stderr, /^uzram: warning: .*u\.conf:3: .*842/);
  t.same(load(stdout).devices[0].algorithms.value[1].parameters, [`dict="${root}/a (b), c/words"`]);
  const daemon = await startDaemon(t, flags);
  await t.resolves(waitFor('the warning', () => daemon.log().includes('842; lz4 is used')));
});

t.test('options', async (t) => {
  const settings = load('[zram0]\noptions = pri=3,discard,pri=7\nswap-priority = 5');
  t.same(settings.devices[0].use, { kind: 'swap', priority: 7, options: 'discard' });
  t.match(formatSettings(settings), /^swap-priority = 7$/m);
  t.throws(() => load('[zram0]\noptions = pri=high'), /:2: options: the priority must be/);
  const options = 'context="u:r:t:s0:c1,C2",noatime';
  t.equal(load(`[zram0]\nmount-point = /a\noptions = ${options}`).devices[0].use.options, options);
});

t.test('syntax, and sizes that do not count on this host', async (t) => {
  const cases = {
    'zram-size: 100': 100,
    'zram-size = min(ram ; 100) ; a comment (with brackets)': 100,
    'zram-fraction = +0.25': 1500,
    'max-zram-size = 99999999999\nhost-memory-limit = 99999999999': 3000,
    'zram-size = ram - 8192\nzram-size = 5': 5,
    'zram-size = 5\n[zram1]\nhost-memory-limit = 2048\nzram-size = 4096 - ram': 5,
  };
  for (const [body, size] of Object.entries(cases))
    t.equal(mebibytesOf(load(`[zram0]\n${body}`)), size, body);
  for (const key of ['zram-size', 'zram-resident-limit', 'host-memory-limit', 'max-zram-size']) {
    t.throws(() => load(`[zram0]\n${key} = 1 - ram`), new RegExp(`:2: ${key}: .*negative`));
    t.throws(() => load(`[zram0]\n${key} = 0 / 0`), new RegExp(`:2: ${key}: .*divided by zero`));
  }
  t.throws(() => load('[zram0]\nzram-size = ram / 0'), /divided by zero/);
  t.match(load('[zram0]\nmount-point = /a\\x0020b').warnings, [/:2: mount-point: .*backslash/]);
});

t.test('systemd.zram on the kernel command line', async (t) => {
  const used = (settings) => settings.devices.filter(({ use }) => use).map(({ name }) => name);
  const cases = {
    quiet: ['zram1'],
    'systemd.zram=0': [],
    'ro systemd.zram systemd.zram=off quiet': [],
    'systemd.zram=no systemd.zram=perhaps': [],
    'systemd.zram=false systemd.zram=1': ['zram0', 'zram1'],
    'systemd.zram': ['zram0', 'zram1'],
    'systemd.zramx=0 rd.systemd.zram=0': ['zram1'],
  };
  for (const [line, names] of Object.entries(cases)) {
    t.same(used(load('[zram1]', { 'proc/cmdline': `${line}\n` })), names, line);
  }
  t.equal(mebibytesOf(load('[zram0]\nzram-size = 7', { 'proc/cmdline': 'systemd.zram=on' })), 7);
  const off = host('set!a = false\n[zram0]\nzram-size = (\n[uzram]\nthreads = 3', {
    'proc/cmdline': 'systemd.zram=0',
    'other.conf': '[zram0]',
  });
  t.match(off.load(), { threadCount: 3, skipped: [/systemd\.zram is off/] }, 'it gets past a bad section');
  t.same(used(off.load(join(off.root, 'other.conf'))), ['zram0'], 'it is for the host alone');
});

t.test('set! gives variables', async (t) => {
  const size = (lines, sum = 'a') => mebibytesOf(load(`${lines}\n[zram0]\nzram-size = ${sum}`));
  t.equal(size("set!Max_Plug = echo '8 * 1024'", 'Max_Plug * 3/4'), 6144);
  t.equal(size('set!a = echo 2\nset!A = echo ram / a', 'A + a'), 3002);
  t.equal(size('set!a = x=4 ; echo "$x" # a comment'), 4);
  t.equal(size('set!a = "echo 4"'), 4);
  t.equal(size("set!a = printf '1\\\\n22\\n' | tail -1"), 22, 'escapes are undone first');
  t.equal(size('set!min = echo 9', 'min(min, 20)'), 9);
  t.equal(size('set!a = cat; echo 1'), 1, 'it has no input to wait for');
  const later = load('[zram0]\nzram-size = a', { 'etc/uzram.conf.d/a.conf': 'set!a = ! echo 3' });
  t.equal(mebibytesOf(later), 3, "a drop-in's variable holds in the file before it");
  t.match(later.warnings, [/a\.conf:1: set!a: the command ended with code 1, but/]);

  const mistakes = [
    ['set!a = no-such-program', /:1: set!a: the command ended with code 127 .*no-such-program.*not found/],
    ['set!a = true', /:1: set!a: the command printed nothing/],
    ['set!a = echo 1,5', /:1: set!a: the command printed "1,5": .*decimal point/],
    ['set!a = yes', /:1: set!a: the command printed over 64 KiB/],
    ['set!ram = echo 1', /:1: set!ram: name the variable/],
    ['[zram0]\nset!a = echo 1', /:2: set!a: this belongs above the first section/],
    ['set!a = echo 1\n[zram0]\nzram-size = b', /:3: zram-size: unknown name "b": use ram or a,/],
  ];
  for (const [content, message] of mistakes) t.throws(() => load(content), { message }, content);
});

t.test('a command has a time limit, and leaves nothing running', async (t) => {
  const command = (text) => [{ variable: 'a', text, origin: 'here' }];
  t.throws(() => runCommands(command('trap "" TERM; sleep 600'), RAM, 100), /here: .*did not end in time/);
  const pid = runCommands(command('sleep 600 >/dev/null 2>&1 & echo $!'), RAM).variables.get('a');
  const hasEnded = () => {
    try {
      return /\) Z /.test(fs.readFileSync(`/proc/${pid}/stat`, 'utf8'));
    } catch {
      return true;
    }
  };
  await t.resolves(waitFor('its end', hasEnded));
});

t.test('no command runs from a file that others can change', async (t) => {
  const mark = join(directory, 'ran');
  const content = `set!a = touch ${mark}; echo 1`;
  const refuses = (load, message) => t.throws(load, { message }, String(message));
  for (const [path, mode] of [
    ['etc/uzram.conf', 0o664],
    ['etc/uzram.conf', 0o1646],
    ['etc', 0o775],
    ['', 0o757],
  ]) {
    const { root, load } = host(content);
    fs.chmodSync(join(root, path), mode);
    refuses(load, `others can write to ${join(root, path)} `);
  }

  const { root, config, load } = host(content, { 'open/plain.conf': '[zram0]\nzram-size = 1' });
  fs.chmodSync(join(root, 'open'), 0o777);
  fs.symlinkSync('../etc/uzram.conf', join(root, 'open/hop'));
  fs.symlinkSync(join(root, 'open/hop'), join(root, 'link'));
  refuses(() => load(join(root, 'link')), /:1: set!a: commands run only from .*write to \S+\/open /);
  t.equal(mebibytesOf(load(join(root, 'open/plain.conf'))), 1, 'a file without commands may be anywhere');
  fs.chmodSync(join(root, 'open'), 0o1777);
  if (process.geteuid() === 0) {
    for (const path of [config, join(root, 'etc'), join(root, 'open/hop')]) {
      fs.lchownSync(path, 1234, 0);
      refuses(() => load(join(root, 'link')), `${path} belongs to user 1234`);
      fs.lchownSync(path, 0, 0);
    }
  }
  t.notOk(fs.existsSync(mark));
  load(join(root, 'link'));
  t.ok(fs.existsSync(mark), 'our own link in a sticky folder is safe');
});
