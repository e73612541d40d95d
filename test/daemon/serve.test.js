import { execFile } from 'node:child_process';
import { once } from 'node:events';
import * as fs from 'node:fs';
import { createServer } from 'node:net';
import { join } from 'node:path';
import { promisify } from 'node:util';
import t from 'tap';
import { ControlClient } from '../../dist/control/socket/client.js';
import { runUzram, scratchDirectory, spawnDaemon, startDaemon, waitFor } from '../support/daemon.js';

const run = promisify(execFile);
const sizeOf = async (uri) => Number((await run('nbdinfo', ['--size', uri])).stdout);
const qemuIo = (daemon, command) => run('qemu-io', ['-f', 'raw', '-c', command, daemon.uri()]);

t.test('without a size it waits for one, and leaves nothing behind', async (t) => {
  const daemon = await startDaemon(t);
  t.match(daemon.output(), /zram0 \(no size yet\)[^]*set --socket \S+ zram0 disksize 1G/);
  await t.rejects(sizeOf(daemon.uri()));
  await daemon.write('zram0/disksize', '8M');
  await waitFor('the size', () => sizeOf(daemon.uri()).catch(() => 0));
  t.equal(await sizeOf(daemon.uri('zram0')), 8 * 2 ** 20);
  for (const path of [daemon.socket, `${daemon.control}.sock`]) {
    t.equal(fs.statSync(path).mode & 0o077, 0, `${path} is for its owner alone`);
  }
  t.match(fs.readFileSync(`/proc/${daemon.pid}/limits`, 'utf8'), /^Max core file size +0 +0 /m);
  t.equal(fs.readFileSync(`/proc/${daemon.pid}/coredump_filter`, 'utf8'), '00000000\n');
  t.equal(await daemon.stop('SIGINT'), 0);
  t.same(fs.readdirSync(daemon.directory, { recursive: true }), ['control']);
});

t.test('the flags have reached the devices when the socket appears', async (t) => {
  const directory = scratchDirectory(t);
  const flags = '--size 16M --devices 2 --pool ZBUD --mem-limit 4M --auto --threads 2 --listen 127.0.0.1:0';
  const more = ['--algorithm', 'lz4hc zstd(level=5)', '--backing-dev', join(directory, 'backing')];
  const daemon = spawnDaemon(t, [...flags.split(' '), ...more], { directory });
  await waitFor('the socket', () => fs.existsSync(daemon.socket) || !daemon.isRunning());
  const { daemon: described, devices } = await new ControlClient(`${daemon.control}.sock`).snapshot();
  const shared = {
    sizeBytes: 16 * 2 ** 20,
    poolName: 'zbud',
    auto: true,
    threadCount: 2,
    stats: { memoryLimitBytes: 4 * 2 ** 20 },
    codecs: [{ name: 'lz4hc' }, { name: 'zstd', level: 5 }],
  };
  t.match(devices, [shared, shared]);
  t.strictSame([devices[0].backingPath, devices[1].backingPath], [join(directory, 'backing'), undefined]);
  t.match(described, { pid: daemon.pid, socketPath: daemon.socket, harden: false });
  t.equal(await sizeOf(`nbd://${described.listen}/zram1`), 16 * 2 ** 20);
});

t.test('a configuration makes its devices, and --check only shows them', async (t) => {
  const directory = scratchDirectory(t);
  const config = join(directory, 'u.conf');
  fs.writeFileSync(
    config,
    `[uzram]\nsocket = ${directory}/nbd.sock\n[zram3]\nzram-size = 2 * 6\nwriteback-device = ${directory}/b`,
  );
  const checked = await runUzram(['serve', '--config', config, '--check']);
  t.match(checked, { code: 0, stdout: /\[zram3\]\nzram-size = 12MiB\n/ });
  t.same(fs.readdirSync(directory), ['u.conf']);
  const daemon = await startDaemon(t, ['--config', config], { directory, paths: [] });
  t.equal(await sizeOf(daemon.uri('zram3')), 12 * 2 ** 20);
  t.same(fs.readdirSync(`${daemon.socket}.control`).sort(), ['zram-control', 'zram3']);
});

t.test('a mistake stops it before anything is made', async (t) => {
  const directory = scratchDirectory(t);
  const config = join(directory, 'u.conf');
  fs.writeFileSync(config, '[zram0]\n\ncompression-algorithm = lz4 zstd(level=99)\n');
  const cases = [
    [['--size', '1,5G'], /^uzram: --size: "1,5G" is not a size/],
    [['--size', '17T'], /^uzram: --size: .*16 TiB/],
    [['--algorithm', 'gzip2'], /^uzram: --algorithm: the algorithm must be .*lz4/],
    [['--pool', 'slab'], /^uzram: --pool: the allocator must be .*zsmalloc/],
    [['--config', config], /^uzram: \S+u\.conf:3: compression-algorithm: .*99/],
    [['--control', directory], /must lie outside the control directory/],
    [['--control', join(directory, 'c'.repeat(110))], /too long for a socket/],
  ];
  for (const [flags, message] of cases) {
    const daemon = spawnDaemon(t, ['--backing-dev', join(directory, 'backing'), ...flags], { directory });
    t.equal(await daemon.exited, 2, flags.join(' '));
    t.match(daemon.log(), message);
    t.equal(daemon.log().split('\n').length, 2, 'in one line');
  }
  t.same(fs.readdirSync(directory), ['u.conf']);
});

t.test('a late failure undoes the start', async (t) => {
  const taken = createServer().listen(0, '127.0.0.1');
  t.teardown(() => taken.close());
  await once(taken, 'listening');
  const daemon = spawnDaemon(t, ['--size', '1M', '--listen', `127.0.0.1:${taken.address().port}`]);
  t.equal(await daemon.exited, 1);
  t.match(daemon.log(), /uzram: cannot listen on 127\.0\.0\.1:\d+: .*in use/);
  t.same(fs.readdirSync(daemon.directory, { recursive: true }), ['control']);
});

t.test('stray signals and exceptions leave the data alone', async (t) => {
  const faults = `process.on('SIGWINCH', () => {
    Promise.reject(new Error('a lost promise'));
    process.emitWarning('a warning');
    throw new Error('a stray throw');
  })`;
  const nodeArgs = ['--import', `data:text/javascript,${encodeURIComponent(faults)}`];
  const daemon = await startDaemon(t, ['--size', '1M'], { nodeArgs });
  await qemuIo(daemon, 'write -P 7 100 9000');
  for (const signal of ['SIGHUP', 'SIGUSR1', 'SIGUSR2']) {
    daemon.child.kill(signal);
    await daemon.waitForLog(new RegExp(`ignored ${signal}`));
  }
  daemon.child.kill('SIGWINCH');
  for (const text of ['carrying on: a stray throw', 'carrying on: a lost promise', 'Warning: a warning']) {
    await daemon.waitForLog(new RegExp(text));
  }
  daemon.child.kill('SIGTSTP');
  await waitFor('the pause', () => /^State:\tT/m.test(fs.readFileSync(`/proc/${daemon.pid}/status`, 'utf8')));
  daemon.child.kill('SIGCONT');
  await t.resolves(qemuIo(daemon, 'read -P 7 100 9000'));
  t.equal(await daemon.stop(), 0);
  t.notMatch(daemon.log(), /Debugger/);
  t.doesNotThrow(
    () =>
      daemon
        .log()
        .trim()
        .split('\n')
        .map((line) => JSON.parse(line)),
    'the log is all JSON',
  );
});

t.test('it tells a service manager when it is ready, and when it stops', async (t) => {
  const directory = scratchDirectory(t);
  const listener = `
import os, socket, sys
manager = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
manager.bind(sys.argv[1] + '/notify')
while True:
    state = manager.recv(4096).decode().split()[0]
    if state == 'STOPPING=1': sys.exit(print(state))
    if state == 'READY=1': print(state, os.path.exists(sys.argv[1] + '/nbd.sock'), flush=True)`;
  const manager = run('/usr/bin/python3', ['-c', listener, directory]);
  t.teardown(() => manager.child.kill());
  const heard = once(manager.child.stdout, 'data');
  await waitFor('the manager', () => fs.existsSync(join(directory, 'notify')));
  const daemon = await startDaemon(t, [], { directory, env: { NOTIFY_SOCKET: join(directory, 'notify') } });
  await heard;
  await daemon.stop();
  t.equal((await manager).stdout, 'READY=1 True\nSTOPPING=1\n');
});
