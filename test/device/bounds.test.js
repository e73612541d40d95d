// What clients can make a device hold, and how long it works without a break.
import t from 'tap';
import { Outcome } from '../../dist/device/block-device.js';
import { Region } from '../../dist/linux/memory.js';
import { auditDevice } from '../support/audit-device.js';
import { makeRig, turn } from '../support/device-rig.js';
import { FakeClock } from '../support/fake-clock.js';
import { PAGE, manyPages, pageMakers } from '../support/pages.js';
import { seededRandom } from '../support/random.js';

const [MIB, GIB] = [2 ** 20, 2 ** 30];
const random = seededRandom(2);
const { incompressible, partlyNoise, sameFilled, text } = pageMakers;
const countOf = (outcomes, outcome) => outcomes.filter((ended) => ended === outcome).length;

t.test('under mem_limit, zeroing with NO_HOLE takes no more table than the limit', async (t) => {
  const rig = await makeRig(t, { pages: 2 ** 24 });
  rig.device.memoryLimitBytes = 24 * MIB;
  const page = text(random);
  await rig.write(63 * GIB, page);
  const zeroings = Array.from({ length: 64 }, (_, item) => rig.clear('zeroAllocated', item * GIB, GIB));
  t.equal(countOf(await Promise.all(zeroings), Outcome.noSpace), 61);
  t.ok(await rig.holds(63 * GIB, page), 'a refused zeroing changes nothing');
  for (let item = 0; item < 2000; item++) await rig.clear('zeroAllocated', 10 * GIB + item * MIB, PAGE);
  t.ok(rig.stats.tableBytes <= 24.1 * MIB);
  t.equal(await rig.clear('zeroAllocated', 0, 64 * MIB), Outcome.done, 'slots that exist cost nothing');
  t.equal(await rig.clear('zero', 0, 64 * GIB), Outcome.done);
  t.equal(await rig.clear('zeroAllocated', 20 * GIB, 64 * MIB), Outcome.done);
});

t.test('under mem_limit, scattered same-filled pages take no more table than the limit', async (t) => {
  for (const hostPageBytes of [PAGE, 16 * PAGE]) {
    const rig = await makeRig(t, { pages: 2 ** 32, hostPageBytes });
    rig.device.memoryLimitBytes = 24 * MIB;
    const page = sameFilled(random);
    let written = 0;
    while (written < 5000 && (await rig.write(written * 16 * MIB, page)) === Outcome.done) written++;
    t.ok(written > (11 * MIB) / hostPageBytes && rig.stats.tableBytes <= 24 * MIB + 2 * hostPageBytes);
    t.equal(await rig.write(2 ** 43, Buffer.alloc(2 * MIB)), Outcome.noSpace);
    t.has(rig.stats, { memoryUsedBytes: 0, refusedWrites: { limit: 2 } });
    t.equal(await rig.write(PAGE, page), Outcome.done);
  }
});

t.test('a device of 4 GiB takes same-filled pages everywhere, whatever the limit', async (t) => {
  const rig = await makeRig(t, { pages: 2 ** 20, hostPageBytes: 16 * PAGE });
  rig.device.memoryLimitBytes = PAGE;
  rig.refuseAllocation = () => true;
  for (let offset = 0; offset < 4 * GIB; offset += 16 * MIB) await rig.write(offset, Buffer.alloc(PAGE));
  t.has(rig.stats, { failedWrites: 0, memoryUsedBytes: 0, tierPages: { same: 256 } });
});

t.test('zeroing takes no new slots from a host that has no memory', async (t) => {
  const rig = await makeRig(t);
  rig.refuseAllocation = () => true;
  t.equal(await rig.clear('zeroAllocated', 0, PAGE), Outcome.noSpace);
  t.has(rig.stats, { tableBytes: 0, refusedWrites: { allocation: 1 } });
});

t.test('a zeroing whose last page finds no room changes nothing', async (t) => {
  const rig = await makeRig(t);
  const data = manyPages(random, 8, incompressible);
  await rig.write(0, data);
  rig.device.memoryLimitBytes = rig.stats.memoryUsedBytes / 4;
  t.equal(await rig.clear('zero', 0, 7 * PAGE + 10), Outcome.noSpace);
  t.ok(await rig.holds(0, data));
});

t.test('many readers of small pages that share a backing block leave its count right', async (t) => {
  const rig = await makeRig(t, { backingBlocks: 100, compressedWriteback: true });
  const data = manyPages(random, 64, (random) => partlyNoise(random, 4));
  await rig.write(0, data);
  await rig.device.writeback({ ranges: [[0, 63]] });
  const { backingBlocks } = rig.stats;
  let resume;
  const held = new Promise((resolve) => (resume = resolve));
  rig.backing.beforeIo = () => held;
  // Every reader shares one buffer, since only the count matters here.
  const target = new Region(64 * PAGE);
  const reads = Array.from({ length: 1200 }, () => rig.device.enqueue('read', 0, 64 * PAGE, target.address));
  while (rig.stats.tierReads.backing < 1200 * 64) await turn();
  resume();
  t.equal(countOf(await Promise.all(reads), Outcome.done), 1200);
  t.same([rig.stats.backingBlocks, target.bytes.equals(data)], [backingBlocks, true]);
  await rig.clear('discard', 0, 64 * PAGE);
  t.has(rig.stats, { backingBlocks: 0 });
});

t.test('scans pass over slots that hold no memory', async (t) => {
  const rig = await makeRig(t, { pages: 2 ** 18, secondaries: ['zstd'], backingBlocks: 2000 });
  await rig.clear('zeroAllocated', 0, GIB);
  await rig.write(0, manyPages(random, 1024, text));
  await rig.device.writeback({ ranges: [[0, 1023]] });
  await rig.device.markIdle('all');
  await rig.write(GIB / 2, manyPages(random, 16, text));
  const { slots } = rig.store;
  const meta = slots.meta.bind(slots);
  const looked = new Set();
  slots.meta = (index) => (looked.add(index), meta(index));
  await rig.device.markIdle('all');
  await rig.device.recompress({ maxPages: 1 });
  await rig.device.recompress({ groupPages: 16 });
  await rig.device.writeback({ type: 'huge' });
  rig.tiering.auto = true;
  rig.tiering.monitor.enabled = false;
  rig.device.memoryLimitBytes = PAGE;
  await rig.pass(1000);
  t.has(rig.stats.tierPages, { backing: 1040 });
  t.equal(looked.size, 16);
  t.same(...auditDevice(rig));
});

t.test('many long requests together hold up others no longer than one does', async (t) => {
  const rig = await makeRig(t, { pages: 2 ** 18, clock: new FakeClock({ tickMs: 0.05 }) });
  for (let item = 0; item < 256; item++) void rig.clear('zeroAllocated', item * 4 * MIB, 4 * MIB);
  let mostBytes = 0;
  while (rig.stats.inFlight > 0) {
    const before = rig.stats.originalBytes;
    await turn();
    mostBytes = Math.max(mostBytes, rig.stats.originalBytes - before);
  }
  t.ok(mostBytes <= 32 * MIB, `${mostBytes} bytes in one turn`);
  t.equal(rig.stats.originalBytes, GIB);
});

t.test('a reset gives memory back in slices', async (t) => {
  const rig = await makeRig(t, { pages: 2 ** 32, clock: new FakeClock({ tickMs: 0.5 }) });
  await rig.write(0, Buffer.alloc(32 * MIB, incompressible(random)));
  for (let segment = 1; segment < 9; segment++) await rig.write(segment * 16 * GIB, text(random));
  let turns = 0;
  let finished = false;
  void rig.device.reset().then(() => (finished = true));
  for (; !finished; turns++) await turn();
  t.ok(turns >= 16, `${turns} turns`);
});
