import { constants } from 'node:os';
import t from 'tap';
import { Outcome } from '../../../dist/device/block-device.js';
import { Region } from '../../../dist/linux/memory.js';
import { DESCRIPTOR_WORDS, Requests } from '../../../dist/transport/ublk/requests.js';
import { seededRandom } from '../../support/random.js';
import { MemoryDevice } from '../nbd/support/memory-device.js';

const { EIO, ENOSPC, EOPNOTSUPP } = constants.errno;
const PAGE = 4096;
const BUFFER_BYTES = 4 * PAGE;
const [READ, WRITE, FLUSH, DISCARD, WRITE_SAME, WRITE_ZEROES] = [0, 1, 2, 3, 4, 5];
const [NO_UNMAP, SWAP] = [1 << 15, 1 << 16];

/** The driver's side of a queue. A request's `result` is set when it is answered. */
class Driver {
  bufferBytes = BUFFER_BYTES;
  underWay = new Map();
  faults = [];

  constructor(device, depth = 8) {
    this.depth = depth;
    this.region = new Region(depth * BUFFER_BYTES);
    this.descriptors = new Int32Array(depth * DESCRIPTOR_WORDS);
    this.addresses = Float64Array.from(
      { length: depth },
      (_, tag) => this.region.address + tag * BUFFER_BYTES,
    );
    this.requests = new Requests(this, device);
  }

  send(...requests) {
    const view = new DataView(this.descriptors.buffer);
    const tags = requests.map((request) => {
      const tag = [...this.addresses.keys()].findLast((candidate) => !this.underWay.has(candidate));
      const { op, offset = 0, length = 0, data } = request;
      view.setUint32(24 * tag, op, true);
      view.setUint32(24 * tag + 4, length / 512, true);
      view.setBigUint64(24 * tag + 8, BigInt(offset) / 512n, true);
      data?.copy(this.region.bytes, tag * BUFFER_BYTES);
      this.underWay.set(tag, request);
      return tag;
    });
    this.requests.serve(Uint16Array.from(tags), tags.length);
    return requests.map(({ result }) => result);
  }

  answer(tag, result) {
    const request = this.underWay.get(tag);
    this.underWay.delete(tag);
    request.result = result;
    request.onAnswer?.(this.region.bytes.subarray(tag * BUFFER_BYTES, tag * BUFFER_BYTES + request.length));
  }

  onParked() {}

  reportFault(error) {
    this.faults.push(error.message);
  }
}

for (const seed of [1, 2, 3]) {
  t.test(
    `requests that are served, refused and deferred at random agree with a model (${seed})`,
    async (t) => {
      const random = seededRandom(seed);
      const pages = 256;
      const device = new MemoryDevice(pages * PAGE);
      const model = Buffer.alloc(pages * PAGE);
      const driver = new Driver(device, 16);
      const seen = { wrong: 0, reads: 0, refused: 0, mostWaiting: 0 };
      const outcome = () => (random.chance(0.05) ? Outcome.noSpace : Outcome.done);
      device.holding = true;
      device.decide = () => (random.chance(0.3) ? Outcome.deferred : outcome());
      device.decideLater = outcome;

      const makeRequest = () => {
        const op = random.pick([READ, READ, WRITE, WRITE, DISCARD, WRITE_ZEROES]);
        const length = random.between(1, op <= WRITE ? 4 : 9) * PAGE;
        const offset = random.below(pages - 8) * PAGE;
        const data = op === WRITE ? random.bytes(length) : undefined;
        const request = { op: op | random.pick([0, SWAP]), offset, length, data };
        request.onAnswer = (buffer) => {
          const range = model.subarray(offset, offset + length);
          if (request.result === -ENOSPC) return seen.refused++;
          if (request.result !== (op <= WRITE ? length : 0)) seen.wrong++;
          if (op !== READ) return range.fill(data ?? 0);
          seen.reads++;
          if (!buffer.equals(range)) seen.wrong++;
        };
        return request;
      };
      const overlap = (a, b) => a.offset < b.offset + b.length && b.offset < a.offset + a.length;

      for (let round = 0; round < 500; round++) {
        const batch = [];
        for (let room = random.between(0, driver.depth - driver.underWay.size); room > 0; room--) {
          const request = makeRequest();
          if (![...driver.underWay.values(), ...batch].some((other) => overlap(other, request)))
            batch.push(request);
        }
        driver.send(...batch);
        seen.mostWaiting = Math.max(seen.mostWaiting, driver.requests.waitingCount);
        device.release(random.below(4));
        await new Promise(setImmediate);
      }
      device.release();
      await driver.requests.settle();
      t.same([seen.wrong, driver.faults, driver.underWay.size, driver.requests.waitingCount], [0, [], 0, 0]);
      t.ok(seen.reads > 200 && seen.refused > 20 && seen.mostWaiting > 4, 'every path was taken', seen);
      t.ok(device.region.bytes.equals(model), 'the device holds what was acknowledged');
    },
  );
}

t.test('the reads and the writes of a batch go to the device in one call each', async (t) => {
  const device = new MemoryDevice(64 * PAGE);
  const batch = [WRITE, READ, FLUSH, WRITE, WRITE_ZEROES | NO_UNMAP, READ, WRITE_ZEROES, READ, DISCARD];
  new Driver(device, 9).send(...batch.map((op, page) => ({ op, offset: page * PAGE, length: PAGE })));
  t.equal(device.calls.join(' '), 'read,3 write,2 zeroAllocated,1 zero,1 discard,1');
  t.equal(device.flushes, 1);
});

t.test('a queue deeper than a run is served in several', async (t) => {
  const device = new MemoryDevice(PAGE);
  const reads = Array.from({ length: 300 }, () => ({ op: READ, length: PAGE }));
  t.same(new Set(new Driver(device, 300).send(...reads)), new Set([PAGE]));
  t.equal(device.calls.join(' '), 'read,256 read,44');
});

t.test('sectors beyond 2^31 and 2^32 keep their place', async (t) => {
  const offsets = [2 ** 40, 2 ** 41 - PAGE, 2 ** 41, 2 ** 43 + 2 ** 40 + PAGE];
  const seen = [];
  const device = { sizeBytes: 2 ** 44, clear: (_, offset) => (seen.push(offset), Outcome.done) };
  new Driver(device).send(...offsets.map((offset) => ({ op: DISCARD, offset, length: PAGE })));
  t.same(seen, offsets);
});

t.test('a request that makes no sense fails, and never reaches the device', async (t) => {
  const sizeBytes = 64 * PAGE;
  const device = new MemoryDevice(sizeBytes);
  const driver = new Driver(device);
  for (const [result, request] of [
    [-EIO, { op: READ, offset: sizeBytes, length: PAGE }],
    [-EIO, { op: READ, offset: 2n ** 72n, length: PAGE }],
    [-EIO, { op: WRITE, offset: sizeBytes - PAGE, length: 2 * PAGE }],
    [-EIO, { op: READ, length: BUFFER_BYTES + PAGE }],
    [-EIO, { op: WRITE, length: 0 }],
    [-EIO, { op: DISCARD, length: 2 ** 40 }],
    [-EOPNOTSUPP, { op: WRITE_SAME, length: PAGE }],
    [-EOPNOTSUPP, { op: 18, length: PAGE }],
  ]) {
    t.same(driver.send(request), [result]);
  }
  t.same(device.calls, []);
});

t.test('an exception in the device is reported, and fails only its own requests', async (t) => {
  const device = new MemoryDevice(64 * PAGE);
  const driver = new Driver(device);
  const fail = (name) =>
    (device[name] = () => {
      throw new Error(name);
    });
  ['write', 'clear', 'enqueue'].forEach(fail);
  device.decide = ({ offset }) => (offset === 0 ? Outcome.done : Outcome.deferred);
  const requests = [READ, READ, WRITE, DISCARD].map((op, page) => ({
    op,
    offset: page * PAGE,
    length: PAGE,
  }));
  driver.send(...requests);
  await driver.requests.settle();
  t.same(
    requests.map(({ result }) => result),
    [PAGE, -EIO, -EIO, -EIO],
  );
  t.same(driver.faults.sort(), ['clear', 'enqueue', 'write']);
});
