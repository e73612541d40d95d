import { closeSync, writeSync } from 'node:fs';
import { Socket } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import t from 'tap';
import { socketPair } from '../../../dist/linux/socket.js';
import { Stay } from '../../../dist/transport/nbd/input-waits.js';
import { KERNEL_LOOKS, KernelPolling, Polling } from '../../../dist/transport/polling.js';
import { until } from './support/raw-client.js';

/** A stay that nothing ended would outlast the test's time limit. */
const ENDLESS_MS = 3_600_000;

function openPair(t) {
  // An event loop with nothing to wait for would end, not sleep.
  const keepAlive = setInterval(() => {}, ENDLESS_MS);
  t.teardown(() => clearInterval(keepAlive));
  const [fd, theirs] = socketPair();
  t.teardown(() => [fd, theirs].forEach(closeSync));
  return { socket: { fd, stream: { destroyed: false } }, send: () => writeSync(theirs, 'x') };
}

const newStay = (longestMs, demand = 'unmet') =>
  new Stay(new KernelPolling(new Polling(true), { look: () => demand }), longestMs);

function stayFor(socket, stay = newStay(ENDLESS_MS)) {
  stay.begin(0);
  return stay.awaitInput(socket, 0);
}

t.test('a stay takes input, but not while the event loop has work waiting', async (t) => {
  const { socket, send } = openPair(t);
  send();
  await until(() => stayFor(socket));
  setImmediate(() => {});
  t.notOk(stayFor(socket));
});

t.test('a stay ends at a timer, at input for the event loop, and at its own limit', async (t) => {
  const { socket } = openPair(t);
  const slept = sleep(20);
  t.notOk(stayFor(socket));
  await slept;

  const [ours, theirs] = socketPair();
  const other = new Socket({ fd: ours }).resume();
  t.teardown(() => other.destroy() && closeSync(theirs));
  await sleep(1);
  writeSync(theirs, 'x');
  t.notOk(stayFor(socket));

  await until(() => other.bytesRead === 1);
  t.notOk(stayFor(socket, newStay(20)));
});

t.test('a stay has an end, however long the event loop would sleep', async (t) => {
  openPair(t);
  await until(() => newStay(5).begin(1000) === 1005);
  t.ok(newStay(5).begin(1000) <= 1005);
});

t.test('a stay polls only while a CPU is spare', async (t) => {
  const { socket } = openPair(t);
  let looks = 0;
  socket.isReadable = () => ++looks < 0;
  for (let round = 0; round < 20; round++) await sleep(1).then(() => stayFor(socket, newStay(1, 'unmet')));
  t.equal(looks, 0);
  await until(() => !stayFor(socket, newStay(1, 'met')) && looks >= KERNEL_LOOKS);
});
