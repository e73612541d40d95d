import t from 'tap';
import { Outcome } from '../../../dist/device/block-device.js';
import { seededRandom } from '../../support/random.js';
import { MemoryDevice } from './support/memory-device.js';
import { startServer, until } from './support/raw-client.js';
import { CMD, EINVAL, EIO, ENOSPC, FLAG, MIB, request } from './support/wire.js';

const SIZE = 64 * MIB;
const page = (fill) => Buffer.alloc(4096, fill);

for (const structured of [false, true]) {
  const mode = structured ? 'structured' : 'simple';

  t.test(`a bad request gets its error, and the connection stays in step (${mode})`, async (t) => {
    const { attached, device } = await startServer(t);
    const client = await attached({ structured });
    // A payload that would be obeyed if the server lost its place.
    const trap = request({ command: CMD.disc });
    for (const [error, fields] of [
      [EINVAL, { command: CMD.read, offset: SIZE - 1, length: 2 }],
      [EINVAL, { command: CMD.read, offset: 2 ** 32, length: 1 }],
      [EINVAL, { command: CMD.read, offset: 2n ** 53n + 1n, length: 1 }],
      [EINVAL, { command: CMD.read, offset: 2n ** 64n - 1n, length: 2 }],
      [EINVAL, { command: CMD.read, offset: SIZE + 1, length: 0 }],
      [EINVAL, { command: CMD.read, length: 32 * MIB + 1 }],
      [EINVAL, { command: CMD.read, length: 2 ** 32 - 1 }],
      [EINVAL, { command: CMD.read, length: 1, flags: FLAG.noHole }],
      [ENOSPC, { command: CMD.write, offset: SIZE - 27, data: trap }],
      [ENOSPC, { command: CMD.write, offset: 2n ** 63n, data: trap }],
      [EINVAL, { command: CMD.write, flags: 1 << 15, data: trap }],
      [EINVAL, { command: CMD.write, data: Buffer.alloc(32 * MIB + 1, trap) }],
      [EINVAL, { command: CMD.trim, offset: SIZE, length: 1 }],
      [EINVAL, { command: CMD.trim, length: 1, flags: FLAG.fastZero }],
      [ENOSPC, { command: CMD.zero, length: 2 ** 32 - 1 }],
      [EINVAL, { command: CMD.cache, offset: SIZE, length: 1 }],
      [EINVAL, { command: CMD.cache, length: 1, flags: FLAG.df }],
      [EINVAL, { command: CMD.flush, length: 1 }],
      [EINVAL, { command: CMD.status, offset: SIZE, length: 1 }],
      [EINVAL, { command: CMD.status, length: 0 }],
      [EINVAL, { command: 8, length: 512 }],
      [EINVAL, { command: 0xffff }],
    ]) {
      const cookie = client.submit(fields);
      const reply = await client.reply();
      t.same([reply.cookie, reply.error, Boolean(reply.message)], [cookie, error, structured]);
    }
    t.same(device.calls, [], 'the device saw none of them');
    const onlyIfStructured = structured ? 0 : EINVAL;
    t.equal((await client.call({ command: CMD.read, length: 1, flags: FLAG.df })).error, onlyIfStructured);
    t.equal((await client.call({ command: CMD.status, length: 1 })).error, onlyIfStructured);
  });

  t.test(`edge cases that succeed (${mode})`, async (t) => {
    const { attached, device } = await startServer(t);
    const client = await attached({ structured });
    for (const command of [CMD.read, CMD.write, CMD.flush, CMD.trim, CMD.cache, CMD.zero]) {
      const reply = await client.call({ command, length: 0, flags: FLAG.fua });
      t.same([reply.error, Boolean(reply.simple)], [0, !structured || command !== CMD.read]);
    }
    t.same([device.calls, device.flushes], [[], 1]);
    for (const cookie of [0n, 2n ** 31n, 2n ** 53n + 1n, 2n ** 63n, 2n ** 64n - 1n]) {
      t.equal((await client.call({ command: CMD.write, cookie, data: 'x' })).cookie, cookie);
      t.equal((await client.call({ command: CMD.read, cookie, length: 2 * MIB })).cookie, cookie);
    }
    const data = Buffer.alloc(32 * MIB, seededRandom(1).bytes(65537));
    t.equal((await client.call({ command: CMD.write, offset: SIZE - data.length, data })).error, 0);
    t.ok(
      (await client.call({ command: CMD.read, offset: SIZE - data.length, length: data.length })).data.equals(
        data,
      ),
    );
  });

  t.test(`pipelined requests match a model, whatever is deferred or fails (${mode})`, async (t) => {
    const random = seededRandom(structured ? 2 : 3);
    const device = new MemoryDevice(8 * MIB);
    const model = Buffer.alloc(device.sizeBytes);
    const noise = random.bytes(4 * MIB);
    const failureOf = ({ length }) => [Outcome.ioError, Outcome.noSpace][length % 23] ?? Outcome.done;
    device.decideLater = failureOf;
    device.decide = (transfer) => (random.chance(0.1) ? Outcome.deferred : failureOf(transfer));
    const client = await (await startServer(t, { device, tcp: structured })).attached({ structured });
    const wrong = [];
    for (let round = 0; round < 20; round++) {
      const expected = new Map();
      let command = CMD.write;
      for (let count = random.between(1, 150); count > 0; count--) {
        if (random.chance(0.3))
          command = random.pick([CMD.read, CMD.read, CMD.write, CMD.write, CMD.trim, CMD.zero]);
        const large = random.pick([MIB, MIB + 1, MIB + 30_000, 2 * MIB, 3 * MIB]);
        const length = random.chance(0.02)
          ? large
          : random.between(1, random.pick([50, 9000, 9000, 140_000]));
        const offset = random.below(model.length - length + 1);
        const data = command === CMD.write ? noise.subarray(random.below(MIB)).subarray(0, length) : '';
        const error = [EIO, ENOSPC][length % 23] ?? 0;
        const read = command === CMD.read && !error && Buffer.from(model.subarray(offset, offset + length));
        expected.set(client.submit({ command, offset, length, data }), { error, read, offset });
        if (command !== CMD.read && !error) model.fill(data, offset, offset + length);
      }
      while (expected.size > 0) {
        const reply = await client.reply();
        const { error, read, offset } = expected.get(reply.cookie);
        expected.delete(reply.cookie);
        const misread = read && (!read.equals(reply.data) || (structured && reply.offset !== offset));
        if (reply.error !== error || misread) wrong.push(reply.cookie);
      }
    }
    t.same(wrong, []);
    t.ok(device.region.bytes.equals(model));
  });
}

t.test('block status merges neighbours, and never passes the range', async (t) => {
  const client = await (await startServer(t)).attached({ structured: true });
  await client.call({ command: CMD.write, offset: 8192, data: page(1) });
  await client.call({ command: CMD.zero, offset: 12288, length: 8192, flags: FLAG.noHole | FLAG.fastZero });
  const status = (offset, length, flags) => client.call({ command: CMD.status, offset, length, flags });
  // A reply may stop early when time runs out, so ask until one does not.
  let reply;
  do reply = await status(100, 30_000);
  while (reply.extents.reduce((sum, [length]) => sum + length, 0) < 30_000);
  t.same(reply.extents, [
    [8092, 3],
    [4096, 0],
    [8192, 2],
    [9620, 3],
  ]);
  t.equal(reply.context, 1);
  t.same((await status(8192, 30_000, FLAG.reqOne)).extents, [[4096, 0]]);
});

t.test('reads are served behind 128 writes that wait for room', async (t) => {
  const { attached, device, server } = await startServer(t);
  const client = await attached();
  device.holding = true;
  device.decide = ({ operation }) => (operation === 'write' ? Outcome.deferred : Outcome.done);
  const dataOf = (index) => Buffer.alloc(128 * 1024, index + 1);
  for (let index = 0; index < 128; index++) {
    client.submit({ command: CMD.write, offset: index * 128 * 1024, data: dataOf(index) });
  }
  const cookie = client.submit({ command: CMD.read, offset: 32 * MIB, length: 4096 });
  t.equal((await client.reply()).cookie, cookie);
  t.same(server.describeClients(), [
    { exportName: 'zram0', pid: process.pid, requestCount: 129, waitingRequests: 128 },
  ]);
  device.release();
  for (let index = 0; index < 128; index++) await client.reply();
  t.ok(
    device.region.bytes
      .subarray(0, 16 * MIB)
      .equals(Buffer.concat(Array.from({ length: 128 }, (_, index) => dataOf(index)))),
  );
});

for (const [how, end] of [
  ['DISC', (client) => client.submit({ command: CMD.disc })],
  ['a half-close', (client) => client.socket.end()],
  ['a bad magic number', (client) => client.send(Buffer.alloc(28, 1))],
]) {
  t.test(`${how} waits for outstanding replies`, async (t) => {
    const { attached, device } = await startServer(t);
    const client = await attached();
    device.holding = true;
    client.submit({ command: CMD.read, length: 8 * MIB });
    client.submit({ command: CMD.flush });
    end(client);
    await client.reply();
    await (await attached()).call({ command: CMD.flush });
    t.equal(device.attached, 2);
    device.release();
    t.equal((await client.reply()).data.length, 8 * MIB);
    t.equal(await client.closed(), 0);
    t.equal(device.attached, 1);
  });
}

t.test('a write that is cut short changes nothing', async (t) => {
  const { attached, device } = await startServer(t);
  for (const length of [4096, 4 * MIB]) {
    const client = await attached();
    client.submit({ command: CMD.write, length, data: Buffer.alloc(length - 1, 1) });
    client.socket.end();
    t.equal(await client.closed(), 0);
  }
  t.same([device.calls, device.attached, device.region.bytes[0]], [[], 0, 0]);
});

t.test('a write that is too long to skip is refused at once, and ends the connection', async (t) => {
  const client = await (await startServer(t)).attached();
  t.equal((await client.call({ command: CMD.write, length: 64 * MIB + 1 })).error, EINVAL);
  t.equal(await client.closed(), 0);
});

t.test('an exception in the device gives EIO for that request alone', async (t) => {
  const { attached, device, logged } = await startServer(t);
  const client = await attached({ structured: true });
  for (const [method, fields] of [
    ['read', { command: CMD.read, length: 1 }],
    ['write', { command: CMD.write, data: 'x' }],
    ['enqueue', { command: CMD.read, length: 2 * MIB }],
    ['enqueue', { command: CMD.write, data: Buffer.alloc(2 * MIB) }],
    ['clear', { command: CMD.trim, length: 1 }],
    ['extentAt', { command: CMD.status, length: 1 }],
    ['flush', { command: CMD.flush }],
  ]) {
    device[method] = () => {
      throw new Error('injected');
    };
    t.equal((await client.call(fields)).error, EIO, method);
    delete device[method];
    t.equal((await client.call(fields)).error, 0);
  }
  t.match(logged, [{ err: { message: 'injected' } }]);
  t.equal(logged.length, 1, 'the log is not flooded');
});

t.test('an exception in attach or detach ends that connection alone', async (t) => {
  const { attached, device, logged, server } = await startServer(t);
  const fail = () => {
    throw new Error('injected');
  };
  device.attach = device.detach = fail;
  await t.rejects(attached(), /closed/);
  delete device.attach;
  (await attached()).socket.destroy();
  await until(() => logged.length === 2);
  t.same(server.describeClients(), []);
});
