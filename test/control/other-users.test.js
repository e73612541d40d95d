import { once } from 'node:events';
import { chmodSync, chownSync, existsSync } from 'node:fs';
import { createConnection } from 'node:net';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import t from 'tap';
import { deviceTable } from '../../dist/control/attributes/table.js';
import { Ration } from '../../dist/control/ration.js';
import { ControlClient } from '../../dist/control/socket/client.js';
import { publicDescriptionOf } from '../../dist/daemon/public-access.js';
import { threadTimeMs } from '../../dist/linux/threads.js';
import { fuseSkipReason, run, startTestControl } from '../support/control.js';
import { cleanEnvironment, startDaemon, waitFor } from '../support/daemon.js';
import {
  NOBODY,
  openDirectory,
  otherUserSkipReason,
  programForNobody,
  runAs,
} from '../support/other-user.js';

t.setTimeout(600_000);
const skip = otherUserSkipReason();
const PRIVATE = [
  'backing_dev',
  'last_error',
  'block_state',
  'classes',
  'damon/regions',
  'damon/memory_idle_ms_percentiles',
];

/** Root's daemon under the service's umask, with a secret in every place that can hold one. */
async function startShared(t, mode) {
  const directory = openDirectory(t);
  const umask = process.umask(0o077);
  const args = [
    '--size',
    '64M',
    '--auto',
    '--backing-dev',
    join(directory, 'secret'),
    '--control-mode',
    mode,
  ];
  const started = startDaemon(t, args, { directory });
  process.umask(umask);
  const daemon = await started;
  const owner = new ControlClient(`${daemon.control}.sock`);
  await t.rejects(owner.set('zram0/mem_limit', 'secret'));
  const shell = (script, uid = NOBODY) =>
    runAs(uid, 'bash', ['--norc', '-c', `cd "$0" || exit\n${script}`, daemon.control]);
  return { daemon, owner, shell, stranger: new ControlClient(`${daemon.control}.public`) };
}

async function checkFiles(t, { daemon, owner, shell }) {
  const names = deviceTable.map(({ name }) => name);
  const readable = deviceTable.filter(({ read }) => read).map(({ name }) => name);
  const read = await shell(
    `cd zram0; for f in ${names.join(' ')}; do cat $f >/dev/null 2>&1 && echo $f; done`,
  );
  t.strictSame(
    read.stdout.trim().split('\n').sort(),
    readable.filter((name) => !PRIVATE.includes(name)).sort(),
  );
  t.equal((await shell('cat zram0/disksize')).stdout, '67108864\n');
  const changes = await shell(`
    for f in ${names.map((name) => `zram0/${name}`).join(' ')} zram-control/hot_remove; do (echo 1 > $f) 2>/dev/null && echo wrote $f; done
    for c in 'cat zram-control/hot_add' 'cat zram-control/last_error' 'touch zram0/auto' 'chmod 666 zram0/auto' 'mkdir x' \\
      'rm -f zram0/auto' 'test -w zram0/auto' 'test -r zram0/backing_dev'; do $c 2>/dev/null && echo did $c; done`);
  t.equal(changes.stdout, '');
  t.equal((await owner.snapshot()).devices.length, 1);
  const beside = await shell(
    `find .. -mindepth 1 -maxdepth 1 ! -type l ! -type d \\( -readable -o -writable \\)`,
  );
  t.equal(beside.stdout, '../control.public\n', 'nothing else beside it is open to them');
  chmodSync(daemon.directory, 0o700);
  t.match(await shell('cat zram0/mm_stat'), { stdout: '', stderr: /Permission denied/ }, 'a private folder');
  chmodSync(daemon.directory, 0o755);
}

t.test('with plain files, other users read the statistics, and nothing else', { skip }, async (t) => {
  await checkFiles(t, await startShared(t, 'files'));
});

t.test('with FUSE', { skip: skip || fuseSkipReason() }, async (t) => {
  const shared = await startShared(t, 'fuse');
  const { daemon, owner, stranger, shell } = shared;
  await t.test('they read the statistics, and nothing else', (t) => checkFiles(t, shared));

  await t.test("one user's open files are bounded, and cost the others none", async (t) => {
    const holder = shell('n=0; while exec {fd}<zram0; do n=$((n+1)); done; echo $n; read', 65533);
    t.equal(await waitFor('a count', () => holder.output.stdout), '16\n');
    t.match(holder.output.stderr + (await shell('ls', 65533)).stderr, /Too many open files in system/);
    for (const uid of [0, NOBODY]) t.equal((await shell('ls', uid)).stdout, 'zram-control\nzram0\n');
    holder.child.stdin.end();
    await holder;
    await waitFor('the files to be closed', async () => (await shell('ls', 65533)).status === 0);
  });

  await t.test('their socket tells no secret, and changes nothing', async (t) => {
    await waitFor('a heat map', async () => (await owner.snapshot()).devices[0].monitor.regions.length > 0);
    t.match(JSON.stringify(await owner.snapshot()), /secret/);
    const snapshot = await stranger.snapshot();
    t.notMatch(JSON.stringify(snapshot), /secret|firstPage/);
    t.strictSame(
      Object.keys(snapshot.devices[0].stats),
      Object.keys((await owner.snapshot()).devices[0].stats),
    );
    t.equal(await stranger.get('zram0/mm_stat'), await owner.get('zram0/mm_stat'));
    for (const path of [...PRIVATE.map((name) => `zram0/${name}`), 'zram-control/hot_add', 'zram0/reset']) {
      await t.rejects(stranger.get(path), { code: 'EACCES' }, path);
    }
    await t.rejects(stranger.set('zram0/reset', '1'), { code: 'EACCES' });
    await t.rejects(stranger.call('reload'), { code: 'EACCES' });
    t.match(await owner.get('zram0/last_error'), /^mem_limit/, 'not even last_error');
    t.match(await text(createConnection(stranger.socketPath).end('rubbish\n')), /not JSON/);
  });

  await t.test('silent clients make way', async (t) => {
    let open = 0;
    for (let count = 0; count < 40; count++) {
      const socket = createConnection(stranger.socketPath);
      t.teardown(() => socket.destroy());
      open++;
      socket.on('error', () => {}).on('close', () => open--);
      await once(socket.resume(), 'connect');
      if (count % 8 === 7) t.equal(await stranger.get('zram0/initstate'), '1\n');
    }
    await waitFor('the oldest to be dropped', () => open <= 32);
  });

  await t.test('the commands work for them', async (t) => {
    const uzram = programForNobody(t);
    const ask = (...words) => uzram([...words, '--socket', daemon.socket]);
    const [status, top, metrics, doctor, get, getPrivate, set] = await Promise.all([
      ask('status'),
      ask('top', '--interval', '0.1'),
      ask('metrics'),
      ask('doctor'),
      ask('get', 'disksize'),
      ask('get', 'backing_dev'),
      ask('set', 'idle', 'all'),
    ]);
    t.match(status, { status: 0, stdout: /^zram0 +lz4 +64M[^]*^Net saving/m });
    t.match(top, { status: 0, stdout: /^writeback[^]*^HEAT is shown only to root/m });
    t.match(metrics, { status: 0, stdout: /^uzram_up 1$[^]*backing=""/m });
    t.match(doctor.stdout, new RegExp(`^ok +daemon +pid ${daemon.pid}`, 'm'));
    t.match(get, { status: 0, stdout: '67108864\n' });
    t.match(getPrivate, { status: 1, stderr: /only root may read it: try sudo/ });
    t.match(set, { status: 3, stderr: /belongs to another user: try sudo/ });

    const home = openDirectory(t);
    chownSync(home, NOBODY, NOBODY);
    const env = cleanEnvironment({ XDG_RUNTIME_DIR: home });
    const own = uzram(['serve', '--no-harden', '--size', '8M', '--control-mode', 'files'], { env });
    try {
      await waitFor('their own daemon', () => own.output.stdout || own.child.exitCode !== null);
      t.match(
        await uzram(['get', 'backing_dev'], { env }),
        { stdout: 'none\n' },
        'their own daemon comes first',
      );
      t.notOk(existsSync(join(home, 'uzram/control.public')), 'and is private');
      t.equal((await run('stat', ['-c', '%a', join(home, 'uzram/control')])).stdout, '700\n');
    } finally {
      own.child.kill();
      await own;
    }
  });
});

t.test('their first snapshot already goes by a fresh reading', async (t) => {
  let readings = 0;
  const publicAccess = {
    socketPath: join(openDirectory(t), 'public'),
    prepare: () => sleep(20).then(() => void readings++),
    describeDaemon: () => ({ readings }),
  };
  await startTestControl(t, 'files', undefined, { publicAccess });
  const stranger = new ControlClient(publicAccess.socketPath);
  await stranger.get('zram0/initstate');
  for (const wanted of [1, 2]) t.equal((await stranger.snapshot()).daemon.readings, wanted);
});

t.test('no free text of the daemon, and no field that is not listed, is public', async (t) => {
  const shown = publicDescriptionOf({
    pid: 7,
    future: 'secret',
    clients: [{ exportName: 'zram0', address: 'secret' }],
    tcp: { security: 'plain', failure: 'secret' },
    conditions: [{ kind: 'backingRead', exportName: 'zram0', status: 'problem', message: 'secret' }],
    freedSlots: [{ exportName: 'zram0', mode: 'discard', reason: 'secret' }],
  });
  t.notMatch(JSON.stringify(shown), /secret/);
  t.match(shown, { pid: 7, conditions: [{ kind: 'backingRead', status: 'problem' }] });
});

t.test('past a burst, a ration spreads its jobs out', async (t) => {
  const ration = new Ration();
  const startMs = performance.now();
  const work = () => {
    for (const endMs = threadTimeMs() + 10; threadTimeMs() < endMs;);
  };
  await Promise.all(Array.from({ length: 7 }, () => ration.run(work)));
  await t.rejects(ration.run(() => Promise.reject(new Error('refused'))));
  t.ok(performance.now() - startMs > 780, 'what is over 50 ms takes forty times as long');
  t.equal(ration.waitingJobs, 0);
});
