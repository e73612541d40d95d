import { closeSync, writeSync } from 'node:fs';
import { Socket } from 'node:net';
import t from 'tap';
import { Outcome } from '../../../dist/device/block-device.js';
import { fcntl } from '../../../dist/linux/libc.js';
import { socketPair } from '../../../dist/linux/socket.js';
import { seededRandom } from '../../support/random.js';
import { RawClient, startServer, until } from './support/raw-client.js';
import { CMD, join, MIB, request } from './support/wire.js';

const F_DUPFD = 0;

function adopted(t, server, start) {
  const [ours, theirs] = socketPair();
  const client = new RawClient(new Socket({ fd: theirs }));
  t.teardown(() => client.socket.destroy());
  return { client, connection: server.adopt(ours, { pid: 77 }, start) };
}

t.test('an adopted socket is served from the transmission phase', async (t) => {
  const { server, device } = await startServer(t);
  const closed = [];
  server.onClientClosed.push((client) => closed.push(client));
  const { client, connection } = adopted(t, server, { exportName: 'zram0' });
  device.region.bytes.write('abc');
  t.equal(String((await client.call({ command: CMD.read, length: 3 })).data), 'abc');
  t.match(server.describeClients(), [{ exportName: 'zram0', pid: 77, requestCount: 1 }]);
  client.socket.destroy();
  await connection.closed;
  t.same([closed, device.attached], [[{ exportName: 'zram0', pid: 77 }], 0]);

  t.throws(() => adopted(t, server, { exportName: 'zram9' }), /zram9: there is no such export/);
});

t.test('what a dropped connection had left unread is never run', async (t) => {
  const { server, device } = await startServer(t);
  const { client } = adopted(t, server, { exportName: 'zram0' });
  await new Promise((resolve) => {
    client.socket.write(request({ command: CMD.write, data: Buffer.alloc(4096, 1) }));
    resolve(server.dropClients(({ pid }) => pid === 77));
  });
  t.same([device.calls, device.attached], [[], 0]);
});

t.test(
  'of several kernel connections, one that was cut off runs nothing, but its goodbye is heard',
  async (t) => {
    const { server, device } = await startServer(t);
    const goodbyes = [];
    server.onClientClosed.push((_, saidGoodbye) => goodbyes.push(saidGoodbye));
    const start = { exportName: 'zram0', fromKernel: true };
    adopted(t, server, start);
    const write = request({ command: CMD.write, data: Buffer.alloc(40_000, 1) });
    for (const last of ['', request({ command: CMD.disc })]) {
      const [ours, theirs] = socketPair();
      writeSync(theirs, join(write, last));
      closeSync(theirs);
      await server.adopt(ours, { pid: 77 }, start).closed;
    }
    t.same([device.calls, goodbyes], [[], [false, true]]);
  },
);

t.test('a pause answers what has begun, and takes nothing more until it ends', async (t) => {
  const { server, device, attached } = await startServer(t);
  const client = await attached();
  device.holding = true;
  device.decide = ({ offset }) => (offset === 0 ? Outcome.deferred : Outcome.done);
  const begun = client.submit({ command: CMD.write, data: Buffer.alloc(4096, 1) });
  await until(() => device.queue.length === 1);
  let isQuiet = false;
  const paused = server.pause().then(() => (isQuiet = true));
  const later = client.submit({ command: CMD.read, offset: MIB, length: 1 });
  await until(() => [...server.connections][0].inbox.sizeBytes > 0);
  t.notOk(isQuiet);
  device.release();
  await paused;
  t.same([(await client.reply()).cookie, server.describeClients()[0].requestCount], [begun, 1]);
  server.resume();
  t.equal((await client.reply()).cookie, later);
});

t.test('a client that reads no replies holds up no pause, and is not handed over', async (t) => {
  const { server, attached } = await startServer(t);
  (await attached()).submit({ command: CMD.read, length: 32 * MIB });
  await until(() => server.describeClients()[0].requestCount === 1);
  await server.pause();
  t.same(server.connectionsToHandOver(), []);
});

t.test('another server goes on from any byte of a request', async (t) => {
  const random = seededRandom(3);
  let setup = await startServer(t);
  const { device } = setup;
  const client = await setup.attached({ structured: true });
  for (const length of [1, 4096, 100_000, 3 * MIB]) {
    const data = random.bytes(length);
    const message = request({ command: CMD.write, data });
    const cut = random.between(1, message.length - 1);
    client.send(message.subarray(0, cut));
    await until(() => [...setup.server.connections][0].inbox.sizeBytes === cut);
    await setup.server.pause();
    const [{ fd, peer, start, unread }] = setup.server.connectionsToHandOver();
    const next = await startServer(t, { device });
    next.server.adopt(fcntl(fd, F_DUPFD, 0), peer, start, unread);
    await setup.server.close();
    setup = next;
    client.send(message.subarray(cut));
    t.equal((await client.reply()).error, 0);
    t.ok((await client.call({ command: CMD.read, length })).data.equals(data));
  }
});
