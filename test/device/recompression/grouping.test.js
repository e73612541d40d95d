import t from 'tap';
import { FILTER_NAMES } from '../../../dist/codec/filters.js';
import { Outcome } from '../../../dist/device/block-device.js';
import { fillMemory } from '../../../dist/linux/memory.js';
import { auditDevice } from '../../support/audit-device.js';
import { makeRig } from '../../support/device-rig.js';
import { PAGE, manyPages, pageMakers, pagesForFilter } from '../../support/pages.js';
import { seededRandom } from '../../support/random.js';

const random = seededRandom(23);
const range = (length) => [...Array(length).keys()];
const pageOf = (data, index) => data.subarray(index * PAGE, (index + 1) * PAGE);
const groupsOf = ({ store }) =>
  range(store.groups.table.end).filter((id) => id > 0 && store.groups.table.liveCount(id) > 0);

/** Sixteen programs' pages in turn. A program's pages repeat each other, and no other's. */
function interleavedPages(count) {
  const shared = range(16).map((program) => random.bytes(3000).map((byte) => program * 8 + (byte & 7)));
  return Buffer.concat(
    range(count).map((index) => Buffer.concat([shared[index % 16], random.bytes(40)], PAGE)),
  );
}

async function groupedRig(t, data, options = {}, groupPages = 16) {
  const rig = await makeRig(t, { secondaries: ['zstd'], ...options });
  await rig.write(0, data);
  await rig.device.recompress({ groupPages });
  return rig;
}

async function discard(rig, data, indexes) {
  for (const index of indexes) {
    await rig.clear('discard', index * PAGE, PAGE);
    pageOf(data, index).fill(0);
  }
}

const countCompressions = (t, { threads }) => {
  const calls = t.capture(threads, 'compressInBackground', threads.compressInBackground);
  return () => calls().length;
};

const waysToGroup = {
  recompress: ({ device }) => device.recompress({ groupPages: 16 }),
  aging: (rig) => (Object.assign(rig.tiering, { auto: true, coldAfterSeconds: 1 }), rig.pass(4000)),
  'making room': (rig) => {
    rig.tiering.auto = true;
    rig.device.memoryLimitBytes = 2 ** 19;
    return rig.pass(2000);
  },
};

for (const [way, group] of Object.entries(waysToGroup)) {
  t.test(`${way} groups the pages of a program, however they are mixed`, async (t) => {
    const rig = await makeRig(t, { secondaries: ['zstd'] });
    const data = interleavedPages(1024);
    await rig.write(0, data);
    await group(rig);
    const programs = groupsOf(rig).map(
      (id) => new Set(rig.store.groups.livePages(id).map((page) => page % 16)).size,
    );
    t.ok(programs.length > 48, `${programs.length} groups`);
    t.ok(programs.reduce((sum, count) => sum + count) < programs.length * 3, programs.join());
    t.ok(await rig.holds(0, data));
    t.same(...auditDevice(rig));
  });
}

t.test('members may lie anywhere in a device', async (t) => {
  const rig = await makeRig(t, { secondaries: ['zstd'], pages: 2 ** 32 - 1 });
  const data = manyPages(random, 8, pageMakers.text);
  const places = range(8).map((item) => item * (2 ** 29 + 1000));
  for (const [item, index] of places.entries()) await rig.write(index * PAGE, pageOf(data, item));
  await rig.device.recompress({ groupPages: 16 });
  for (const index of [places[0], places[5]]) await rig.clear('discard', index * PAGE, PAGE);
  t.same(rig.store.groups.livePages(1), places.toSpliced(5, 1).slice(1));
  for (const item of [1, 4, 6, 7]) t.ok(await rig.holds(places[item] * PAGE, pageOf(data, item)));
});

for (const threadCount of [1, 2]) {
  t.test(`each group keeps its own filter, on disk too, with ${threadCount} threads`, async (t) => {
    const data = Buffer.concat(
      FILTER_NAMES.map((name) => Buffer.concat(Array(16).fill(pagesForFilter[name](random)))),
    );
    for (let at = 0; at < data.length; at += PAGE) data.writeUInt32LE(at, at);
    const rig = await groupedRig(t, data, { threadCount, backingBlocks: 300, compressedWriteback: true });
    t.same(
      groupsOf(rig).map((id) => FILTER_NAMES[rig.store.groups.table.filter(id)]),
      FILTER_NAMES,
    );
    t.ok(await rig.holds(0, data));
    await rig.device.writeback({ ranges: [[0, 1023]] });
    await rig.pass(1000);
    t.has(rig.stats, { groups: FILTER_NAMES.length, tierPages: { grouped: 0 } });
    t.ok(await rig.holds(0, data));
  });
}

t.test('grouping again leaves full groups alone, unless it is with a later secondary', async (t) => {
  const data = manyPages(random, 64 + 5, pageMakers.text);
  const rig = await groupedRig(t, data, { secondaries: ['lz4hc', 'zstd'] });
  const compressions = countCompressions(t, rig);
  const { compressedBytes } = rig.stats;
  await rig.device.recompress({ groupPages: 16 });
  t.equal(compressions(), 0);
  await rig.device.recompress({ groupPages: 16, priority: 2 });
  t.equal(compressions(), 5);
  t.ok(rig.stats.compressedBytes < compressedBytes * 0.9);
  t.ok(await rig.holds(0, data));
});

t.test('max_pages bounds the pages that are grouped', async (t) => {
  const rig = await makeRig(t, { secondaries: ['zstd'] });
  await rig.write(0, manyPages(random, 64, pageMakers.text));
  await rig.device.recompress({ groupPages: 16, maxPages: 21 });
  t.has(rig.stats.tierPages, { grouped: 21, fast: 43 });
});

for (const groupPages of [4, 16]) {
  t.test(`groups of ${groupPages} that lose members at random end full, and the device rests`, async (t) => {
    const data = interleavedPages(1024);
    const rig = await groupedRig(t, data, {}, groupPages);
    const compressions = countCompressions(t, rig);
    const survivors = range(1024).filter(() => random.chance(0.4));
    await discard(
      rig,
      data,
      range(1024).filter((index) => !survivors.includes(index)),
    );
    await rig.pass(6000);
    const { deadGroupMembers, groups } = rig.stats;
    t.ok(deadGroupMembers <= survivors.length / 15, `${deadGroupMembers} dead`);
    t.ok(groups <= (survivors.length / groupPages) * 1.15, `${groups} groups`);
    t.ok(compressions() <= groups * 1.1, 'each survivor was compressed about once');
    const timers = t.capture(rig.clock, 'after', rig.clock.after);
    await rig.pass(6000);
    t.equal(timers().length, 0);
    t.ok(await rig.holds(0, data));
    t.same(...auditDevice(rig));
  });
}

t.test('a few dead members are left, and more go after a while', async (t) => {
  const data = manyPages(random, 128, pageMakers.text);
  const rig = await groupedRig(t, data);
  await discard(
    rig,
    data,
    range(8).map((group) => group * 16),
  );
  await rig.pass(6000);
  t.equal(rig.stats.deadGroupMembers, 8);
  await discard(
    rig,
    data,
    range(8).map((group) => group * 16 + 9),
  );
  await rig.pass(2000);
  t.equal(rig.stats.deadGroupMembers, 16);
  await rig.pass(3000);
  t.has(rig.stats, { deadGroupMembers: 0, groups: 7 });
  t.ok(await rig.holds(0, data));
});

t.test('with no memory to be had, repacking loses nothing and waits for the next request', async (t) => {
  const data = manyPages(random, 256, pageMakers.text);
  const rig = await groupedRig(t, data);
  await rig.device.compact();
  rig.refuseAllocation = () => true;
  await discard(
    rig,
    data,
    range(256).filter((index) => index % 4 > 0),
  );
  await rig.pass(6000);
  const compressions = countCompressions(t, rig);
  await rig.pass(6000);
  t.same([compressions(), rig.stats.deadGroupMembers, rig.faults], [0, 192, []]);
  rig.refuseAllocation = () => false;
  t.ok(await rig.holds(0, data));
  await rig.pass(500);
  t.has(rig.stats, { deadGroupMembers: 0, groups: 4 });
});

t.test('a damaged group fails its own reads, and the others are repacked without it', async (t) => {
  const data = manyPages(random, 128, pageMakers.text);
  const rig = await groupedRig(t, data);
  const { groups } = rig.store;
  const head = groups.table.place(rig.store.groupOf(0));
  fillMemory(rig.store.pool.locate(head) + 100, 0xff, 8);
  await discard(
    rig,
    data,
    range(128).filter((index) => index % 4 > 0),
  );
  await rig.pass(6000);
  t.has(rig.stats, { deadGroupMembers: 0, groups: 2, lostPages: 4 });
  t.equal(groups.mostlyDeadGroups, 0);
  t.equal(await rig.read(0, PAGE), Outcome.ioError);
  t.ok(await rig.holds(16 * PAGE, data.subarray(16 * PAGE)));
});

t.test('a page that is planned twice joins its group once', async (t) => {
  const rig = await makeRig(t, { secondaries: ['zstd'] });
  await rig.write(0, manyPages(random, 3, pageMakers.text));
  const how = { priorities: [1], groupPages: 16, thresholdBytes: Infinity, ceilingBytes: Infinity };
  await rig.device.started.grouper.form([2, 0, 2, 1], () => true, how);
  t.same(rig.store.groups.livePages(1), [2, 0, 1]);
});
