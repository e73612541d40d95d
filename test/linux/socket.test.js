import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import t from 'tap';
import { Region } from '../../dist/linux/memory.js';
import { DirectSocket, peerPidOf, takeDescriptor } from '../../dist/linux/socket.js';
import { scratchDirectory, waitFor } from '../support/daemon.js';

for (const kind of ['Unix', 'TCP']) {
  t.test(`direct calls on a ${kind} socket never wait, and stop once it is closed`, async (t) => {
    const listener = createServer({ pauseOnConnect: true });
    listener.listen(kind === 'TCP' ? { host: '127.0.0.1', port: 0 } : { path: `${scratchDirectory(t)}/s` });
    await once(listener, 'listening');
    const address = listener.address();
    const client = connect(kind === 'TCP' ? { host: address.address, port: address.port } : address);
    client.on('error', () => {});
    const [accepted] = await once(listener, 'connection');
    listener.close();
    const socket = new DirectSocket(takeDescriptor(accepted), {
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
