import t from 'tap';
import { Outcome } from '../../../dist/device/block-device.js';
import { Region, copyMemory } from '../../../dist/linux/memory.js';
import { ConnectionBuffers } from '../../../dist/transport/nbd/buffers.js';
import { Inbox } from '../../../dist/transport/nbd/inbox.js';
import { Pause } from '../../../dist/transport/nbd/link.js';
import { SEND_BATCH_BYTES } from '../../../dist/transport/nbd/limits.js';
import { Outbox } from '../../../dist/transport/nbd/outbox.js';
import { Session } from '../../../dist/transport/nbd/session.js';
import { seededRandom } from '../../support/random.js';
import { MemoryDevice, exportsOf } from './support/memory-device.js';
import {
  CMD,
  FLAG,
  GREETING,
  OPT,
  handshake,
  infoData,
  join,
  option,
  parseOptionReply,
  parseReply,
  request,
  u32,
} from './support/wire.js';

const DEVICE_BYTES = 4096;
const device = new MemoryDevice(DEVICE_BYTES);
const scratch = new Region(2 ** 21);

class CountingBuffers extends ConnectionBuffers {
  lent = new Set();

  take(sizeBytes) {
    return this.#lend(super.take(sizeBytes));
  }

  takeWorking() {
    return this.#lend(super.takeWorking());
  }

  give(buffer) {
    if (!this.lent.delete(buffer)) throw new Error('a buffer came back twice');
    super.give(buffer);
  }

  #lend(buffer) {
    this.lent.add(buffer);
    return buffer;
  }
}
const buffers = new CountingBuffers();

/** Feeds pieces to a session as a connection would, and returns all that came of it. Any exception is fatal. */
async function converse(pieces) {
  device.holding = true;
  device.calls = [];
  device.region.bytes.fill(0);
  const sent = [];
  const trySend = (address, sizeBytes) => {
    copyMemory(scratch.address, address, sizeBytes);
    sent.push(Buffer.from(scratch.bytes.subarray(0, sizeBytes)));
    return sizeBytes;
  };
  const inbox = new Inbox(buffers);
  const outbox = new Outbox(buffers, { trySend }, () => {});
  const rethrow = (error) => {
    throw error;
  };
  const link = {
    buffers,
    inbox,
    outbox,
    wake() {},
    reportViolation() {},
    reportFault: rethrow,
    abort: rethrow,
  };
  Object.assign(link, {
    isRationed: () => false,
    hasFullBatch: () => link.outbox.sizeBytes >= SEND_BATCH_BYTES,
    askForMemory: () => true,
  });
  const session = new Session(link, exportsOf({ zram0: device }), () => undefined);
  let pause;
  for (const [index, piece] of pieces.entries()) {
    scratch.bytes.set(piece);
    const tryReceive = (address) => (copyMemory(address, scratch.address, piece.length), piece.length);
    if (index % 2) inbox.receiveFrom({ tryReceive });
    else inbox.append(scratch.address, piece.length);
    pause = session.advance(Infinity);
    outbox.flush();
    if (index % 3) inbox.rest();
  }
  device.release();
  while (session.busy) await null;
  outbox.flush();
  inbox.clear();
  session.detach();
  if (buffers.lent.size > 0 || device.attached !== 0)
    throw new Error('the session kept a buffer or the device');
  return { output: Buffer.concat(sent), contents: Buffer.from(device.region.bytes), pause };
}

function conversation(structured) {
  const requests = [
    { command: CMD.write, offset: 3, data: 'some bytes' },
    { command: CMD.write, offset: 8, data: 'overlap', flags: FLAG.fua },
    { command: CMD.read, length: 20 },
    { command: CMD.write, offset: DEVICE_BYTES, data: request({ command: CMD.disc }) },
    { command: CMD.zero, offset: 4, length: 2 },
    { command: CMD.status, length: 100 },
    { command: 99 },
    { command: CMD.flush },
    { command: CMD.read, length: 20 },
    { command: CMD.disc },
  ].map((fields, index) => request({ ...fields, cookie: index }));
  const options = [option(OPT.list), option(77, 'unknown'), option(OPT.info, infoData('zram0', [3]))];
  return join(u32(3), ...options, handshake({ structured }).subarray(4), ...requests);
}

function cutAt(bytes, cuts) {
  return [0, ...cuts].map((start, index) => bytes.subarray(start, cuts[index]));
}

function randomCuts(random, length, probability) {
  return Array.from({ length: length - 1 }, (_, index) => index + 1).filter(() => random.chance(probability));
}

const same = (a, b) => a.output.equals(b.output) && a.contents.equals(b.contents) && a.pause === b.pause;

/** Throws unless the output is a greeting, whole option replies, and whole replies. */
function parseOutput(output, dataBytesOf) {
  let at = GREETING.length;
  const run = (parser) => {
    let step = parser.next();
    while (!step.done) {
      if (at + step.value > output.length) throw new Error('a reply is cut short');
      step = parser.next(output.subarray(at, (at += step.value)));
    }
    return step.value;
  };
  while (at < output.length && output.readUInt32BE(at) === 0x3e889) run(parseOptionReply());
  const replies = [];
  while (at < output.length) replies.push(run(parseReply(dataBytesOf)));
  return replies;
}

for (const structured of [false, true]) {
  t.test(`no way of splitting the input changes the result (structured: ${structured})`, async (t) => {
    const input = conversation(structured);
    const whole = await converse([input]);
    const replies = parseOutput(whole.output, (cookie) => (cookie === 2n || cookie === 8n ? 20 : 0));
    t.same(
      replies.map(({ error }) => error),
      [0, 0, 0, 28, 0, structured ? 0 : 22, 22, 0, 0],
    );
    t.equal(replies[8].data.toString(), '\0\0\0s\0\0e overlap\0\0\0\0\0');
    t.equal(whole.pause, Pause.finished);

    const random = seededRandom(4);
    const splits = [];
    for (let first = 1; first < input.length; first++) {
      splits.push([first]);
      // Every pair of cuts that can fall in one message or in two neighbours.
      for (let second = first + 1; second < Math.min(input.length, first + 57); second++)
        splits.push([first, second]);
    }
    for (let round = 0; round < 200; round++)
      splits.push(randomCuts(random, input.length, (round + 1) / 200));
    const differing = [];
    for (const cuts of splits) if (!same(whole, await converse(cutAt(input, cuts)))) differing.push(cuts);
    t.same(differing.slice(0, 3), [], `${splits.length} splits`);
  });
}

t.test('mutated input never throws, leaks, reaches outside the device or depends on its split', async (t) => {
  const original = conversation(true);
  const differing = [];
  const outputs = new Set();
  for (let seed = 0; seed < 3000; seed++) {
    const random = seededRandom(seed);
    let input = Buffer.from(original);
    for (let count = random.between(1, 4); count > 0; count--) {
      const at = random.below(input.length);
      const replace = (length, bytes) =>
        (input = join(input.subarray(0, at), bytes, input.subarray(at + length)));
      random.pick([
        () => (input[at] ^= 1 << random.below(8)),
        () => (input[at] = random.below(12)),
        () => replace(4, u32(random.pick([0, 1, 4095, 4096, 2 ** 25, 2 ** 31, 2 ** 32 - 1]))),
        () => replace(random.below(30), random.bytes(random.below(30))),
      ])();
    }
    const whole = await converse([input]);
    if (!same(whole, await converse(cutAt(input, randomCuts(random, input.length, 0.05)))))
      differing.push(seed);
    outputs.add(whole.output.toString('latin1'));
    // With every read and write on the slow path, only the order of the replies may change.
    device.decide = ({ operation }) => (seed % 2 && operation !== 'read' ? Outcome.done : Outcome.deferred);
    const deferred = await converse([input]);
    device.decide = () => Outcome.done;
    if (deferred.output.length !== whole.output.length || !deferred.contents.equals(whole.contents))
      differing.push(seed);
  }
  t.same(differing, []);
  t.ok(outputs.size > 300, `the mutations led to ${outputs.size} different conversations`);
});

t.test('consecutive requests of one kind reach the device as one run', async (t) => {
  const many = (count, fields) => Array(count).fill(request(fields));
  const read = { command: CMD.read, length: 8 };
  await converse([
    join(handshake(), ...many(300, read), ...many(32, { command: CMD.write, data: 'x' }), request(read)),
  ]);
  t.same(device.calls, [
    ['read', 256],
    ['read', 44],
    ['write', 32],
    ['read', 1],
  ]);
});
