import { execFileSync } from 'node:child_process';
import { connect } from 'node:net';
import t from 'tap';
import { Listener, listenOnTcp } from '../../dist/linux/listener.js';
import { Region } from '../../dist/linux/memory.js';
import { DirectSocket, peerPidOf } from '../../dist/linux/socket.js';
import { createSocketFile } from '../../dist/linux/unix-sockets.js';
import { scratchDirectory, waitFor } from '../support/daemon.js';

for (const kind of ['Unix', 'TCP']) {
  t.test(`direct calls on a ${kind} socket never wait, and stop once it is closed`, async (t) => {
    const path = `${scratchDirectory(t)}/s`;
    const listening = kind === 'TCP' ? await listenOnTcp('127.0.0.1', 0) : await createSocketFile(path);
    const client = connect(kind === 'TCP' ? { host: '127.0.0.1', port: listening.port } : { path });
    client.on('error', () => {});
    const [fd, address] = await new Promise((resolve, reject) => {
      const listener = new Listener(listening.fd, (...accepted) => resolve(accepted), reject);
      t.teardown(() => listener.close());
    });
    t.equal(address, kind === 'TCP' ? '127.0.0.1' : undefined);
    const socket = new DirectSocket(fd, {
      buffer: Buffer.alloc(1),
      callback: () => t.fail('read while paused'),
    });
    socket.stream.pause();
    const region = new Region(2 ** 26);

    t.equal(peerPidOf(socket.fd), kind === 'TCP' ? undefined : process.pid);
    t.same([socket.isReadable(), socket.tryReceive(region.address, 10)], [false, 0]);
    client.write('hello');
    await waitFor('input', () => socket.isReadable());
    t.equal(region.bytes.toString('ascii', 0, socket.tryReceive(region.address, 4)), 'hell');
    client.write(' world');
    const take = (source, sizeBytes) =>
      region.bytes.toString('ascii', 0, source.tryReceive(region.address, sizeBytes));
    t.equal(take(socket.peeker, 1), 'o');
    t.ok(socket.isReadable(), 'what was peeked at stays in the socket');
    socket.removePeeked();
    await waitFor('more input', () => socket.isReadable());
    t.same(
      [take(socket.peeker, 2), take(socket.peeker, 1), take(socket, 9)],
      [' w', 'o', 'rld'],
      'and never comes twice',
    );
    const sentBytes = socket.trySend(region.address, region.sizeBytes);
    t.ok(sentBytes > 0 && sentBytes < region.sizeBytes, 'a send takes what fits');

    socket.stream.destroy();
    client.destroy();
    t.same(
      [socket.isReadable(), socket.tryReceive(region.address, 1), socket.trySend(region.address, 1)],
      [false, 0, 0],
    );
  });
}

t.test('a listener that has run out of descriptors says so, and accepts once there are some', async (t) => {
  const program = `
    import { closeSync, openSync } from 'node:fs';
    import { connect } from 'node:net';
    import { Listener } from '${new URL('../../dist/linux/listener.js', import.meta.url)}';
    import { createSocketFile } from '${new URL('../../dist/linux/unix-sockets.js', import.meta.url)}';
    const { fd } = await createSocketFile(process.argv[1]);
    const held = [];
    const tell = (text) => process.stdout.write(text);
    tell('');
    connect(process.argv[1]);
    try { for (;;) held.push(openSync('/dev/null')); } catch {}
    new Listener(fd, () => process.exit(+!tell('accepted')), (error) => {
      for (const fd of held.splice(0)) closeSync(fd);
      tell(error.code + ' ');
    });`;
  const command = [process.execPath, '--input-type=module', '-e', program, `${scratchDirectory(t)}/s`];
  t.equal(execFileSync('prlimit', ['--nofile=200', ...command], { encoding: 'utf8' }), 'EMFILE accepted');
});
