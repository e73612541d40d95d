import { statSync } from 'node:fs';
import { createConnection } from 'node:net';
import { text } from 'node:stream/consumers';
import t from 'tap';
import { ControlClient } from '../../dist/control/socket/client.js';
import { ErrnoError } from '../../dist/linux/errno.js';
import { holdCompaction, startTestControl, storePages, until } from '../support/control.js';

t.test('a snapshot describes every device', async (t) => {
  const { client, socketPath, device } = await startTestControl(t, 'files');
  t.equal(statSync(socketPath).mode & 0o777, 0o600);
  await client.get('zram-control/hot_add');
  await client.set('zram0/recomp_algorithm', 'algo=zstd priority=2');
  await client.set('zram0/algorithm_params', 'algo=zstd level=9');
  await client.set('zram0/disksize', '1M');
  await storePages(device, Buffer.alloc(8192, 1));
  const { daemon, devices } = await client.snapshot();
  t.same(daemon, { pid: process.pid });
  t.has(devices, [
    {
      name: 'zram0',
      sizeBytes: 2 ** 20,
      codecs: [
        { priority: 0, name: 'lz4' },
        { priority: 2, name: 'zstd', level: 9 },
      ],
      stats: { originalBytes: 8192, tierPages: { same: 2 } },
    },
    { name: 'zram1', sizeBytes: 0, auto: false },
  ]);
});

t.test('a write reports progress, and ends with its client', async (t) => {
  const { client, socketPath, device } = await startTestControl(t, 'files');
  const runs = holdCompaction(device);
  const stop = new AbortController();
  const onProgress = (...progress) => stop.abort(progress);
  await t.rejects(client.set('zram0/compact', '1', { signal: stop.signal, onProgress }), { code: 'EINTR' });
  t.same(stop.signal.reason, [1, 4]);
  const socket = createConnection(socketPath);
  socket.write('{"command":"set","path":"zram0/compact","value":"1"}\n');
  await until(() => runs.length === 2);
  socket.destroy();
  await until(() => runs[1].signal.aborted);
});

t.test('a bad request gets an error, and the next one is served', async (t) => {
  const { client, socketPath } = await startTestControl(t, 'files');
  for (const request of [
    'hello\n',
    'null\n',
    '{"command":"get","path":7}\n',
    '{"command"',
    'x'.repeat(65537),
  ]) {
    const reply = await text(createConnection(socketPath).end(request));
    t.has(JSON.parse(reply), { kind: 'error', code: 'EPROTO' }, request.slice(0, 30));
  }
  await t.rejects(client.get('zram0/../zram0/size'), { code: 'ENOENT' });
  t.equal(await client.get('zram0/size'), '0\n');
});

t.test('a daemon that is gone is not a refusal', async (t) => {
  const { client, control, device, socketPath } = await startTestControl(t, 'files');
  const runs = holdCompaction(device);
  const cutOff = t.rejects(client.set('zram0/compact', '1'), { name: 'DaemonUnreachableError' });
  await until(() => runs.length === 1);
  await control.close();
  await cutOff;
  await t.rejects(new ControlClient(socketPath).get('zram0/size'), {
    name: 'DaemonUnreachableError',
    code: 'ENOENT',
  });
});

t.test('clients that stall make way, and a daemon that is full of work says so', async (t) => {
  const { client, socketPath, device } = await startTestControl(t, 'files');
  await client.set('zram0/disksize', '1G');
  await storePages(device, Buffer.alloc(10_000 * 4096, 1));
  const sockets = [];
  t.teardown(() => sockets.forEach((socket) => socket.destroy()));
  const open = (text) => {
    const socket = createConnection(socketPath).on('error', () => {});
    sockets.push(socket);
    return new Promise((resolve) => socket.write(text, resolve));
  };
  const isServed = async () => (await client.get('zram0/initstate').catch(() => '')) === '1\n';
  for (const request of ['{"command":', '{"command":"get","path":"zram0/block_state"}\n']) {
    for (let count = 0; count < 140; count++) await open(request);
    await t.resolves(until(isServed), request);
  }
  for (const socket of sockets) socket.destroy();
  const runs = holdCompaction(device);
  await until(isServed);
  while (runs.length < 128) {
    const before = runs.length;
    await open('{"command":"set","path":"zram0/compact","value":"1"}\n');
    await until(() => runs.length > before);
  }
  await t.rejects(client.get('zram0/initstate'), { code: 'EAGAIN', message: /busy with 128/ });
  t.notOk(runs.some(({ signal }) => signal.aborted));
});

t.test('a call carries its parameters, text, result and refusal', async (t) => {
  const calls = {
    async double({ number }, { tell }) {
      if (typeof number !== 'number') throw new ErrnoError('EINVAL', 'that is no number');
      await tell('working');
      return { twice: 2 * number };
    },
  };
  const { client } = await startTestControl(t, 'files', undefined, { calls });
  const told = [];
  t.same(await client.call('double', { number: 4 }, { onText: (text) => told.push(text) }), { twice: 8 });
  t.same(told, ['working']);
  await t.rejects(client.call('double'), { code: 'EINVAL', message: 'that is no number' });
  for (const name of ['triple', 'constructor']) await t.rejects(client.call(name), { code: 'EPROTO' });
});
