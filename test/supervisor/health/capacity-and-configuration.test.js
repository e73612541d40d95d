import { execFileSync } from 'node:child_process';
import { existsSync, mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { loadSettings } from '../../../dist/config/settings.js';
import { SERVICE_FOLDER, recordSocket } from '../../../dist/host/service-folder.js';
import { hostPageBytes } from '../../../dist/linux/memory.js';
import { CapacityHealth } from '../../../dist/supervisor/health/capacity.js';
import { Conditions } from '../../../dist/supervisor/health/conditions.js';
import { ConfigurationHealth } from '../../../dist/supervisor/health/configuration-health.js';
import { scratchDirectory, startDaemon, UZRAM } from '../../support/daemon.js';
import { fakeHost } from '../../support/fake-host.js';
import { seededRandom } from '../../support/random.js';

const MIB = 2 ** 20;
t.setTimeout(300_000);

/** Each area is `[path, sizeMiB, usedMiB, priority]`. */
const swaps = (...areas) => ({
  'proc/swaps': [
    'Filename Type Size Used Priority',
    ...areas.map(
      ([path, size, used, priority]) =>
        `${path} partition ${(size * MIB - hostPageBytes) / 1024} ${used * 1024} ${priority}`,
    ),
  ].join('\n'),
});

function watch() {
  const [log, clock] = [[], { atMs: 0, nowMs: () => clock.atMs }];
  const write = (line) => log.push(line);
  const conditions = new Conditions({ warn: write, error: write }, clock);
  const list = () => conditions.list().map(({ status, kind, message }) => `${status} ${kind}: ${message}`);
  return { log, clock, conditions, present: () => list().join('\n') };
}

const deviceOf = (name, changes) => ({
  name,
  device: { initialized: true, sizeBytes: 100 * MIB, memoryLimitBytes: 0, ...changes },
  tiering: { auto: false },
});

function watchSwap(t) {
  const { root, put } = fakeHost(t, {});
  const { conditions, present, log } = watch();
  const tracker = { uses: [] };
  const health = new CapacityHealth(conditions, tracker, root);
  const check = (...areas) => {
    put(swaps(...areas));
    tracker.uses = areas
      .filter(([path]) => path.includes('nbd'))
      .map(([path]) => ({ entry: { path }, attachment: { exportName: `zram${path.at(-1)}` } }));
    health.check([deviceOf('zram0'), deviceOf('zram1')]);
    return present();
  };
  return { check, log };
}

t.test('swap that is nearly full, or that other swap comes before', async (t) => {
  const { check } = watchSwap(t);
  const ours = (used, priority = 100) => ['/dev/nbd0', 100, used, priority];
  for (const [areas, expected] of [
    [[ours(89)], /^$/],
    [[ours(99)], /^problem swapFull: zram0's swap is 99% full .* no other swap.*$/],
    [[ours(99), ['/dev/sda2', 500, 100, 10]], /^warning swapFull: .*other swap, which has 400 MiB free$/],
    [[ours(99), ['/dev/sda2', 500, 498, 10]], /^problem swapFull: .*other swap has only 2 MiB free.*$/],
    [[['/dev/sda2', 500, 499, 10]], /^$/],
    [
      [ours(0), ['/dev/zram0', 100, 0, 100]],
      /^warning competingSwap: the kernel's own zram.* the same as zram0.*$/,
    ],
    [[ours(0, -3), ['/dev/sda2', 100, 0, -2]], /^warning competingSwap: \/dev\/sda2 .* above zram0's -3.*$/],
    [[ours(0), ['/dev/sda2', 100, 0, 99]], /^$/],
    [[ours(0), ['/dev/nbd1', 100, 0, 100]], /^$/],
    [[ours(0), ['/dev/sda2', 100, 0, 50], ['/dev/nbd1', 100, 0, 5]], /^$/],
  ]) {
    t.match(check(...areas), expected);
  }
});

t.test('swap that hovers at the threshold is logged once for each time that it fills', async (t) => {
  const { check, log } = watchSwap(t);
  let [isFull, fills, mismatches] = [false, 0, 0];
  for (const byte of seededRandom(5).bytes(300)) {
    const used = 82 + (byte % 12);
    const wasFull = isFull;
    isFull = used >= (isFull ? 85 : 90);
    fills += isFull && !wasFull;
    mismatches += (check(['/dev/nbd0', 100, used, 100]) !== '') !== isFull;
  }
  t.ok(fills > 10);
  t.same([mismatches, log.length], [0, fills]);
});

t.test('what the service was to set up is compared with the host', async (t) => {
  const mount = (options) => ({
    'proc/self/mountinfo': `30 1 43:32 / /scratch rw - ext2 /dev/nbd1 ${options}`,
  });
  const asConfigured = { ...swaps(['/dev/nbd0', 100, 0, 100]), ...mount('rw') };
  const { root, put } = fakeHost(t, { 'sys/block/nbd0/pid': '7', 'sys/block/nbd1/pid': '8' });
  const config = join(root, 'uzram.conf');
  const watchWith = async (lines) => {
    put({ 'uzram.conf': `[zram0]\nzram-size=100\n${lines}\n[zram1]\nzram-size=100\nmount-point=/scratch\n` });
    const watched = watch();
    const settings = loadSettings({ '--config': config, '--socket': '/run/s' });
    const attachments = [0, 1].map((at) => ({ path: `/dev/nbd${at}`, exportName: `zram${at}` }));
    const health = new ConfigurationHealth(watched.conditions, { attachments }, () => settings, root);
    await health.prepare();
    const check = (changes) => {
      put({ ...asConfigured, ...changes });
      health.check([deviceOf('zram0'), deviceOf('zram1')]);
      return watched.present();
    };
    return { ...watched, check };
  };
  t.equal((await watchWith('')).check(swaps()), '', '`serve` alone is asked for no swap');
  mkdirSync(join(root, SERVICE_FOLDER), { recursive: true });
  recordSocket(config, '/run/s', join(root, SERVICE_FOLDER));

  const { check, log, clock } = await watchWith('');
  for (const [changes, expected] of [
    [swaps(), /^problem notInUse: zram0 is configured as swap, but is not swap$/],
    [
      { 'proc/self/mountinfo': '' },
      /^problem notInUse: zram1 is configured for \/scratch, but is not mounted.*$/,
    ],
    [mount('ro'), /^problem readOnly: zram1 on \/scratch has become read-only$/],
    [swaps(['/dev/nbd0', 100, 0, -2]), /^warning priority: .* priority -2, but is configured with 100$/],
    [swaps(['/dev/nbd0', 50, 0, 100]), /^warning size: zram0 has a size of 50 MiB, .* 100 MiB$/],
  ]) {
    t.match(check(changes), expected);
    t.equal(check({}), '', 'until it is mended');
    clock.atMs += 600_000;
  }
  t.same(log, [], 'what passes at once, as in a start, is not logged');
  for (let round = 0; round < 4; round++, clock.atMs += 40_000) check(swaps());
  t.match(log.join('\n'), /^zram0 is configured as swap.*$/, 'and what lasts is logged once');

  t.equal((await watchWith('swap-priority=-1')).check(swaps(['/dev/nbd0', 100, 0, -4])), '');
  t.match(
    (await watchWith('transport=auto')).check({}),
    /^warning transport: zram0 has fallen back to nbd.*$/,
  );
});

/** What `status` finds, after checking that `doctor` and the metrics say the same. */
async function agreedFindings(t, daemon) {
  const [status, doctor, metrics] = await Promise.all(
    [['status', '--json'], ['doctor', '--json'], ['metrics']].map((words) => daemon.run(...words)),
  );
  const { findings } = JSON.parse(status.stdout);
  t.same(
    JSON.parse(doctor.stdout).findings.filter(
      ({ device, check, fix }) => fix && (device || check === 'configuration'),
    ),
    findings,
  );
  const counts = [...metrics.stdout.matchAll(/^uzram_conditions_by_check\S*.* (\d+)$/gm)];
  t.equal(
    counts.reduce((sum, [, count]) => sum + Number(count), 0),
    findings.length,
  );
  return findings;
}

const runFix = ({ fix }) => execFileSync('sh', ['-c', fix.replace('uzram', `${process.execPath} ${UZRAM}`)]);
const writeNoise = (daemon, bytes) =>
  execFileSync('nbdcopy', ['-', daemon.uri()], { input: seededRandom(1).bytes(bytes) });

t.test('a pool near its limit is a warning before any write fails', async (t) => {
  const daemon = await startDaemon(t, ['--size', '16M', '--mem-limit', '4M']);
  writeNoise(daemon, 3.75 * MIB);
  const findings = await agreedFindings(t, daemon);
  t.match(findings, { length: 1, 0: { status: 'warning', check: 'pool space', message: /9\d% full/ } });
  await daemon.waitForLog(/zram0's pool is 9\d% full/);
  runFix(findings[0]);
  t.same(await agreedFindings(t, daemon), []);
});

t.test('a pool that writeback keeps at its limit is not, until the store fills', async (t) => {
  const { conditions, present } = watch();
  const stats = () => ({ memoryUsedBytes: 94 * MIB, memoryLimitBytes: 100 * MIB });
  const registered = deviceOf('zram0', { memoryLimitBytes: 100 * MIB, backingPath: '/store', stats });
  registered.tiering.auto = true;
  const check = (devices) => (new CapacityHealth(conditions, { uses: [] }).check(devices), present());
  t.equal(check([registered]), '');
  conditions.raise({ kind: 'backingFull', exportName: 'zram0', status: 'warning', message: '' });
  t.match(check([registered]), /poolFull/);
  t.notMatch(check([]), /poolFull/, 'and it goes with its device');
});

t.test('an edit of the configuration is reported until it applies, and so is a mistake in it', async (t) => {
  const directory = scratchDirectory(t);
  const [config, marker] = [join(directory, 'uzram.conf'), join(directory, 'ran')];
  writeFileSync(config, '[zram0]\nzram-size=16');
  const daemon = await startDaemon(t, ['--config', config], { directory });
  const afterEdit = async (text) => {
    writeFileSync(config, text);
    return JSON.parse((await daemon.run('status', '--json')).stdout).findings;
  };
  t.match(await afterEdit('[zram0]\nzram-size=(('), [{ status: 'problem', message: /would fail: .*conf:2/ }]);
  t.same(await afterEdit('# Only a comment.\n[zram0]\nzram-size=16'), []);
  await afterEdit(`set!size = touch ${marker}; echo 1\n[zram0]\nzram-size=size`);
  t.notOk(existsSync(marker), 'no command is run');
  writeFileSync(config, '[zram0]\nzram-size=32');
  await daemon.run('reload', '--keep-settings');
  t.match(await agreedFindings(t, daemon), [{ status: 'warning', message: /pending: \[zram0\] zram-size/ }]);
  await daemon.run('reload');
  t.same(await agreedFindings(t, daemon), []);
});
