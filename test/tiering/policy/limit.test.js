// The policy at and over mem_limit.
import t from 'tap';
import { Outcome } from '../../../dist/device/block-device.js';
import { poolNames } from '../../../dist/pool/registry.js';
import { auditDevice } from '../../support/audit-device.js';
import { makeRig, turn } from '../../support/device-rig.js';
import { PAGE, manyPages, pageMakers } from '../../support/pages.js';
import { seededRandom } from '../../support/random.js';

const MIB = 2 ** 20;
const random = seededRandom(6);
const { incompressible, partlyNoise, text } = pageMakers;
const words = manyPages(random, 768, text);
const old = manyPages(random, 1024, (random) => partlyNoise(random, 100));
const noise = manyPages(random, 1024, incompressible);

for (const pool of poolNames) {
  t.test(`without a backing store, ${pool} shrinks under a limit that is set below its size`, async (t) => {
    for (const share of [1, 0.97, 0.75]) {
      const rig = await makeRig(t, { pool });
      const order = [...Array(768).keys()].map((index) => (index * 331) % 768);
      for (const index of order) {
        await rig.write(index * PAGE, words.subarray(index * PAGE, (index + 1) * PAGE));
        rig.clock.advance(1);
      }
      rig.device.memoryLimitBytes = Math.floor(rig.stats.memoryUsedBytes * share);
      rig.tiering.auto = true;
      t.equal(await rig.write(800 * PAGE, text(random)), Outcome.done, `at ${share}`);
      await rig.pass(1000);
      t.ok(rig.stats.memoryUsedBytes <= rig.device.memoryLimitBytes);
      t.ok(await rig.holds(0, words));
    }
  });
}

t.test('under a limit that cannot be met, the pool still shrinks, and the policy then rests', async (t) => {
  const rig = await makeRig(t);
  rig.tiering.auto = true;
  await rig.write(0, words);
  const fullBytes = rig.stats.memoryUsedBytes;
  rig.device.memoryLimitBytes = 10 * PAGE;
  await rig.pass(5000);
  t.has(rig.stats.tierPages, { grouped: 768 });
  t.ok(rig.stats.memoryUsedBytes < fullBytes * 0.75 && rig.stats.memoryPeakBytes <= fullBytes + MIB / 4);
  t.has(rig.tiering.counters(), { limit_hits: 1, busy: 0 });
});

const mishaps = {
  'auto is turned off': ({ tiering }) => (tiering.auto = false),
  'the limit is lowered': ({ device }) => (device.memoryLimitBytes = PAGE),
  'the budget runs out': ({ device }) => (device.writebackLimitEnabled = true),
  'the disk fails': ({ backing }) => (backing.beforeIo = () => Promise.reject(new Error('dead'))),
  'the disk hangs': ({ clock }) => clock.advance(31_000),
  'the host runs out of memory': (rig) => (rig.refuseAllocation = () => true),
};

for (const [mishap, strike] of Object.entries(mishaps)) {
  t.test(`a write of four times the limit changes nothing if, half way, ${mishap}`, async (t) => {
    const rig = await makeRig(t, { backingBlocks: 4096 });
    await rig.write(0, old);
    rig.tiering.auto = true;
    rig.device.memoryLimitBytes = MIB;
    const write = rig.write(0, noise);
    let resume = await rig.backing.holdNext();
    while (rig.stats.backingWrites < 400) {
      const held = rig.backing.holdNext();
      resume();
      resume = await held;
    }
    for (let turns = 0; turns < 20; turns++) await turn();
    strike(rig);
    if (mishap === 'auto is turned off' || mishap === 'the disk hangs') await write;
    resume();
    t.equal(await write, Outcome.noSpace);
    await rig.device.started.settled();
    t.equal(rig.stats.failedBackingWrites > 0, mishap === 'the disk fails');
    rig.backing.beforeIo = turn;
    t.ok(await rig.holds(0, old));
    await rig.device.started.settled();
    t.same(...auditDevice(rig));
  });
}

t.test('writes that each pass the limit all go in, side by side', async (t) => {
  const rig = await makeRig(t, { pages: 4096, backingBlocks: 5000 });
  rig.tiering.auto = true;
  rig.device.memoryLimitBytes = MIB;
  const offsets = [0, 4 * MIB, 8 * MIB, 12 * MIB];
  t.same(
    new Set(await Promise.all(offsets.map((offset) => rig.write(offset, noise)))),
    new Set([Outcome.done]),
  );
  t.ok(rig.stats.memoryPeakBytes <= MIB);
  for (const offset of offsets) t.ok(await rig.holds(offset, noise));
  await rig.device.started.settled();
  t.same(...auditDevice(rig));
  t.has(rig.stats, { backingCapacityBlocks: 4999, failedBackingWrites: 0 });
});

t.test('large writes that wait are woken only when there is room for them', async (t) => {
  const rig = await makeRig(t, { pages: 8192, backingBlocks: 9000 });
  rig.tiering.auto = true;
  rig.device.memoryLimitBytes = 8 * MIB;
  const data = noise.subarray(0, MIB / 4);
  await Promise.all([...Array(128).keys()].map((item) => rig.write(item * data.length, data)));
  const { writer_waits: waits } = rig.tiering.counters();
  t.has(rig.stats, { failedWrites: 0, originalBytes: 32 * MIB });
  t.ok(waits < 2 * 128, `${waits} waits`);
  t.ok(rig.stats.memoryUsedBytes > 7 * MIB, 'no more pages leave than must');
});

t.test('thousands of waiting writers are each woken only a few times', async (t) => {
  const rig = await makeRig(t, { pages: 4096, backingBlocks: 5000 });
  rig.tiering.auto = true;
  rig.device.memoryLimitBytes = MIB;
  const data = incompressible(random);
  const run = (first) => Array.from({ length: 256 }, (_, item) => ({ offset: (first + item) * PAGE, data }));
  await Promise.all([...Array(16).keys()].flatMap((part) => rig.submit('write', run(part * 256))));
  const { writer_waits: waits } = rig.tiering.counters();
  t.has(rig.stats, { failedWrites: 0, originalBytes: 4096 * PAGE });
  t.ok(waits < 4 * 4096, `${waits} waits`);
});
