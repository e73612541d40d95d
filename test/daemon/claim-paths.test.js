import { once } from 'node:events';
import * as fs from 'node:fs';
import { createServer } from 'node:net';
import { join } from 'node:path';
import t from 'tap';
import { connectToDaemon } from '../../dist/cli/connect.js';
import { scratchDirectory, spawnDaemon, startDaemon } from '../support/daemon.js';

const pidAt = async (options) => (await (await connectToDaemon(options)).snapshot()).daemon.pid;

async function assertRefused(t, daemon, message) {
  t.equal(await daemon.exited, 1);
  t.match(daemon.log(), message);
}

t.test("a live daemon's paths are refused, and a dead one's are taken over", async (t) => {
  const directory = scratchDirectory(t);
  const rivals = [1, 2, 3].map(() => spawnDaemon(t, ['--size', '1M'], { directory }));
  await Promise.allSettled(rivals.map((rival) => rival.ready()));
  const [first, ...others] = rivals.filter((rival) => rival.isRunning());
  t.same(others, [], 'of three that start at once, one runs');
  for (const loser of rivals.filter((rival) => rival !== first)) {
    await assertRefused(t, loser, /a daemon is already running on \S+nbd\.sock: .*--socket/);
  }

  fs.symlinkSync('control', join(directory, 'alias'));
  const paths = ['--socket', join(directory, 'other.sock'), '--control', join(directory, 'alias')];
  await assertRefused(
    t,
    spawnDaemon(t, [], { directory, paths }),
    /already running on \S+control: .*--control/,
  );
  t.equal(await first.read('zram0/disksize'), '1048576\n');
  t.equal(await pidAt({ socket: first.socket }), first.pid);

  await first.stop('SIGKILL');
  t.ok(fs.lstatSync(first.socket).isSocket());
  await t.rejects(pidAt({ socket: first.socket }), {
    exitCode: 3,
    message: /no daemon runs at .*uzram serve/,
  });
  const second = await startDaemon(t, ['--size', '2M'], { directory });
  t.equal(await second.read('zram0/disksize'), '2097152\n');
  t.equal(await pidAt({ control: second.control }), second.pid);
});

t.test("what is not a dead daemon's stays", async (t) => {
  const directory = scratchDirectory(t);
  const socket = join(directory, 'nbd.sock');
  fs.writeFileSync(socket, 'precious');
  fs.writeFileSync(`${socket}.lock`, 'this too');
  await assertRefused(t, spawnDaemon(t, [], { directory }), /nbd\.sock exists and is not a socket/);
  t.equal(fs.readFileSync(socket, 'utf8') + fs.readFileSync(`${socket}.lock`, 'utf8'), 'preciousthis too');

  fs.rmSync(socket);
  const server = createServer((client) => client.destroy()).listen(socket);
  t.teardown(() => server.close());
  await once(server, 'listening');
  await assertRefused(t, spawnDaemon(t, [], { directory }), /another server is already running/);
  t.ok(fs.lstatSync(socket).isSocket());
});

t.test('either path finds the daemon', async (t) => {
  const directory = scratchDirectory(t);
  const at = (name) => join(directory, name);
  const [alike, alone] = await Promise.all([
    startDaemon(t, [], { directory, paths: ['--socket', at('x.sock'), '--control', `${at('x')}/`] }),
    startDaemon(t, [], { directory, paths: ['--socket', at('new/folder/s')] }),
  ]);
  t.equal(await pidAt({ socket: at('x.sock') }), alike.pid);
  t.equal(await pidAt({ control: at('x') }), alike.pid);
  t.equal(await pidAt({ socket: at('new/folder/s') }), alone.pid);
  t.equal(await pidAt({ control: at('new/folder/s.control') }), alone.pid);
});
