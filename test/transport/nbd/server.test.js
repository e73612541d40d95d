import { existsSync, readdirSync } from 'node:fs';
import { setImmediate as nextTurn } from 'node:timers/promises';
import t from 'tap';
import { Outcome } from '../../../dist/device/block-device.js';
import { MAX_PARKED_BYTES, MAX_PARKED_REQUESTS } from '../../../dist/transport/nbd/limits.js';
import { seededRandom } from '../../support/random.js';
import { startServer, until } from './support/raw-client.js';
import { CMD, MIB, OPT, option, request } from './support/wire.js';

const served = async (client) => (await client.call({ command: CMD.read, length: 4096 })).error === 0;

/** Serves another client until the first has made no progress for many turns, and returns the first's state. */
async function settledState({ server, attached }) {
  const other = await attached();
  const state = () => server.describeClients()[0];
  for (let quietTurns = 0; quietTurns < 50;) {
    const before = state().requestCount;
    await served(other);
    quietTurns = state().requestCount === before ? quietTurns + 1 : 0;
  }
  return state();
}

for (const length of [4096, MIB, 8 * MIB]) {
  t.test(`a client that never reads its ${length}-byte replies is put on hold`, async (t) => {
    const setup = await startServer(t);
    const client = await setup.attached();
    const count = (128 * MIB) / length;
    client.socket.cork();
    for (let index = 0; index < count; index++) client.submit({ command: CMD.read, length });
    client.socket.uncork();
    const { requestCount } = await settledState(setup);
    t.ok(
      requestCount > 0 && requestCount * length <= (length > MIB ? 32 : 8) * MIB,
      `${requestCount} requests taken`,
    );
    let receivedBytes = 0;
    for (let index = 0; index < count; index++) receivedBytes += (await client.reply()).data.length;
    t.equal(receivedBytes, 128 * MIB, 'and carries on once it reads');
  });
}

t.test('waiting requests are bounded in number and in bytes', async (t) => {
  for (const [count, length, limit] of [
    [2000, 16, MAX_PARKED_REQUESTS + 256],
    [48, MIB, MAX_PARKED_BYTES / MIB + 1],
  ]) {
    const setup = await startServer(t);
    const { device } = setup;
    const client = await setup.attached();
    device.holding = true;
    device.decide = ({ operation }) => (operation === 'write' ? Outcome.deferred : Outcome.done);
    for (let index = 0; index < count; index++) {
      client.submit({ command: CMD.write, offset: MIB, data: Buffer.alloc(length, 1) });
    }
    await until(() => device.queue.length >= Math.min(MAX_PARKED_REQUESTS, MAX_PARKED_BYTES / length));
    t.ok((await settledState(setup)).waitingRequests <= limit);
    device.holding = false;
    device.release();
    const answered = new Set();
    while (answered.size < count) answered.add((await client.reply()).cookie);
  }
});

t.test('stalled, flooding and rubbish clients hold up nobody, and leave nothing behind', async (t) => {
  const { attached, greeted, negotiating, device } = await startServer(t);
  const good = await attached();
  const descriptors = () => readdirSync('/proc/self/fd').length;
  const before = descriptors();
  const random = seededRandom(5);
  const bad = [];
  for (const [open, bytes] of [
    [greeted, ''],
    [greeted, random.bytes(MIB)],
    [negotiating, 'IHAVE'],
    [negotiating, Buffer.alloc(4 * MIB, option(OPT.list))],
    [attached, request({ command: CMD.read }).subarray(0, 27)],
    [attached, request({ command: CMD.write, length: 32 * MIB, data: random.bytes(100_000) })],
    [attached, Buffer.alloc(2800, request({ command: CMD.read, length: MIB }))],
    [attached, random.bytes(MIB)],
  ]) {
    bad.push(await open());
    bad.at(-1).send(bytes);
    t.ok(await served(good));
  }
  for (const client of bad) client.socket.destroy();
  await until(() => device.attached === 1 && descriptors() <= before);
  t.ok(await served(good));
});

t.test('a busy client lets the event loop run between its requests', async (t) => {
  const { attached, device } = await startServer(t, { tcp: true });
  const client = await attached();
  // Each request uses up a whole turn.
  device.decide = () => {
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 2);
    return Outcome.done;
  };
  const pair = [
    { command: CMD.trim, length: 1 },
    { command: CMD.write, data: Buffer.alloc(65536) },
  ];
  client.send(...Array(30).fill(pair.map(request)).flat());
  let mostInOneLoop = 0;
  while (device.calls.length < 60) {
    const before = device.calls.length;
    await nextTurn();
    mostInOneLoop = Math.max(mostInOneLoop, device.calls.length - before);
  }
  t.ok(mostInOneLoop <= 4, `${mostInOneLoop} calls in one round of the event loop`);
});

t.test('a handshake that takes too long is closed', async (t) => {
  const { negotiating, logged } = await startServer(t, { limits: { handshakeMs: 50 } });
  await (await negotiating()).closed();
  t.match(logged, [{ msg: /took over 0.05 s/ }]);
});

t.test('one handshake too many closes the oldest', async (t) => {
  const { greeted, attached } = await startServer(t, { limits: { maxHandshakes: 2 } });
  const early = await attached();
  const [oldest, younger] = [await greeted(), await greeted()];
  t.ok(await served(await attached()));
  await oldest.closed();
  t.notOk(younger.socket.destroyed);
  t.ok(await served(early));
});

t.test('at the limit of clients, only a peer that never sent a request gives way', async (t) => {
  const { attached, server } = await startServer(t, { limits: { maxClients: 2 } });
  const [first, second] = [await attached(), await attached()];
  await t.rejects(attached(), /limit of 2 connections/, 'new clients have time for their first request');
  const age = () => server.admission.clients.forEach((connection) => (connection.openedAtMs = -Infinity));
  age();
  const third = await attached();
  await first.closed();
  t.ok(await served(third));
  age();
  await t.rejects(attached(), /limit of 2 connections/, "one request protects all of a peer's connections");
  t.ok(await served(second));
});

t.test('the device is held until its requests end, even if the client or the server goes', async (t) => {
  const { attached, device, server, address } = await startServer(t);
  const [leaving, staying] = [await attached(), await attached()];
  device.holding = true;
  leaving.submit({ command: CMD.write, data: Buffer.alloc(2 * MIB, 7) });
  await until(() => device.queue.length === 1);
  leaving.socket.destroy();
  // It would reuse the first write's buffer, had that been given up.
  staying.submit({ command: CMD.write, offset: 2 * MIB, data: Buffer.alloc(2 * MIB, 8) });
  await until(() => device.queue.length === 2);
  const closing = server.close();
  await staying.closed();
  await until(() => !existsSync(address.path));
  t.equal(device.attached, 2);
  device.release();
  await closing;
  t.same([device.attached, device.detachedWhileBusy, server.describeClients()], [0, false, []]);
  t.same([device.region.bytes[0], device.region.bytes[2 * MIB]], [7, 8]);
});

t.test('a TCP client is described by its address, and a busy port is refused', async (t) => {
  const { attached, server, address } = await startServer(t, { tcp: true });
  await attached({ name: 'zram0' });
  t.match(server.describeClients(), [{ exportName: 'zram0', address: '127.0.0.1' }]);
  await t.rejects(server.listen(address), { code: 'EADDRINUSE' });
});
