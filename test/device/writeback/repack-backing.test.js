import t from 'tap';
import { positionOf } from '../../../dist/device/store/slot.js';
import { makeRig } from '../../support/device-rig.js';
import { PAGE, manyPages, pageMakers } from '../../support/pages.js';
import { seededRandom } from '../../support/random.js';

const PAGES = 1024;
const data = manyPages(seededRandom(1), PAGES, (random) =>
  pageMakers.partlyNoise(random, random.between(700, 1200)),
);
const pageOf = (index) => data.subarray(index * PAGE, (index + 1) * PAGE);
const survivors = Array.from({ length: PAGES / 4 }, (_, at) => at * 4);

/** Writes everything back, about four pages to a block, and frees three pages in four. */
async function scatteredRig(t, { backingBlocks = 300, auto = true } = {}) {
  const rig = await makeRig(t, { pages: PAGES, backingBlocks, compressedWriteback: true });
  await rig.write(0, data);
  await rig.device.writeback({ ranges: [[0, PAGES - 1]] });
  await rig.device.markIdle('all');
  rig.tiering.auto = auto;
  for (const index of survivors) rig.device.freePages(index + 1, index + 4);
  return rig;
}

async function damagedOf(rig, indexes) {
  const damaged = [];
  for (const index of indexes) if (!(await rig.holds(index * PAGE, pageOf(index)))) damaged.push(index);
  return damaged;
}

t.test('the survivors are packed once, and stay as they were', async (t) => {
  const rig = await scatteredRig(t);
  const flags = survivors.map((index) => rig.flags(index));
  const before = rig.stats;
  await rig.pass(2000);
  const { backingBlocks, backingWrites } = rig.stats;
  t.ok(
    before.backingBlocks > 180 && backingBlocks < 70,
    `from ${before.backingBlocks} blocks to ${backingBlocks}`,
  );
  t.equal(backingWrites - before.backingWrites, backingBlocks);
  t.same(
    survivors.map((index) => rig.flags(index)),
    flags,
  );
  t.same(await damagedOf(rig, survivors), []);
  await rig.pass(2000);
  t.equal(rig.stats.backingWrites, backingWrites);
  t.same(rig.faults, []);
});

t.test('the disk is left alone', async (t) => {
  const cases = {
    'while most of it is free': () => scatteredRig(t, { backingBlocks: 1000 }),
    'without a policy': () => scatteredRig(t, { auto: false }),
    'under a budget': async () => {
      const rig = await scatteredRig(t);
      Object.assign(rig.device, { writebackLimit: 1000, writebackLimitEnabled: true });
      return rig;
    },
  };
  for (const [when, makeCase] of Object.entries(cases)) {
    const rig = await makeCase();
    const { backingWrites } = rig.stats;
    await rig.pass(2000);
    t.equal(rig.stats.backingWrites, backingWrites, when);
  }
});

t.test('a page that is written or freed meanwhile keeps its new state', async (t) => {
  const rig = await scatteredRig(t);
  const held = rig.backing.holdNext();
  const passing = rig.pass(2000);
  const resume = await held;
  await rig.write(0, pageOf(1));
  rig.device.freePages(4, 5);
  resume();
  await passing;
  t.ok(await rig.holds(0, pageOf(1)));
  t.equal(rig.flags(4), 'empty');
  t.same(await damagedOf(rig, survivors.slice(2)), []);
});

t.test('a damaged page stays damaged, and holds up no other', async (t) => {
  const rig = await scatteredRig(t);
  const { slots } = rig.store;
  rig.backing.region.bytes[positionOf(slots.meta(8), slots.low(8))] ^= 1;
  await rig.pass(2000);
  t.ok(rig.stats.backingBlocks < 70);
  t.same(await damagedOf(rig, survivors), [8]);
});

for (const failing of ['read', 'write']) {
  t.test(`a ${failing} that fails loses nothing, and is not tried over and over`, async (t) => {
    const rig = await scatteredRig(t);
    const { beforeIo } = rig.backing;
    const { backingBlocks } = rig.stats;
    let failures = 0;
    rig.backing.beforeIo = async (kind) => {
      if (kind === failing && ++failures) throw new Error('a bad disk');
    };
    await rig.pass(1000);
    const firstFailures = failures;
    await rig.write(PAGE, pageOf(1));
    await rig.pass(1000);
    t.ok(failures > 0 && failures === firstFailures);
    t.equal(rig.stats.backingBlocks, backingBlocks);
    rig.backing.beforeIo = beforeIo;
    t.same(await damagedOf(rig, survivors), []);
  });
}
