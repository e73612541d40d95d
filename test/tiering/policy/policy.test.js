import t from 'tap';
import { Outcome } from '../../../dist/device/block-device.js';
import { poolNames } from '../../../dist/pool/registry.js';
import { makeRig, turn } from '../../support/device-rig.js';
import { FakeClock } from '../../support/fake-clock.js';
import { PAGE, manyPages, pageMakers } from '../../support/pages.js';
import { seededRandom } from '../../support/random.js';

const MIB = 2 ** 20;
const random = seededRandom(5);
const { incompressible, partlyNoise, text } = pageMakers;
const words = manyPages(random, 512, text);
const noise = manyPages(random, 1024, incompressible);
const pageOf = (data, index) => data.subarray(index * PAGE, (index + 1) * PAGE);

async function autoRig(t, options, limitBytes = 0) {
  const rig = await makeRig(t, { pages: 4096, ...options });
  Object.assign(rig.tiering, { auto: true, coldAfterSeconds: 2 });
  rig.device.memoryLimitBytes = limitBytes;
  return rig;
}

/** Writes 16 pages at a time, a millisecond apart, and gives the number of writes that failed. */
async function fill(rig, data) {
  let failures = 0;
  for (let offset = 0; offset < data.length; offset += 16 * PAGE) {
    failures += Number((await rig.write(offset, data.subarray(offset, offset + 16 * PAGE))) !== Outcome.done);
    rig.clock.advance(1);
  }
  return failures;
}

t.test('cold pages sink tier by tier while used ones stay, and then the policy rests', async (t) => {
  const rig = await autoRig(t, { backingBlocks: 1000 });
  t.same(rig.device.codecs[1], { name: 'zstd', level: 9 });
  await rig.write(0, Buffer.concat([words, noise.subarray(0, 16 * PAGE)]));
  const useEveryTenth = async (seconds) => {
    for (let second = 0; second < seconds; second++) {
      for (let index = 0; index < 512; index += 10) await rig.read(index * PAGE, PAGE);
      await rig.pass(1000);
    }
  };
  await useEveryTenth(1);
  t.has(rig.stats.tierPages, { fast: 528 });
  await useEveryTenth(6);
  t.has(
    rig.stats.tierPages,
    { fast: 52, grouped: 460, backing: 16 },
    'only the incompressible pages are out yet',
  );
  await useEveryTenth(18);
  t.has(rig.stats.tierPages, { fast: 52, grouped: 0, backing: 476 });
  t.has(rig.tiering.counters(), { reads_grouped: 0, reads_backing: 0, pages_evicted: 476 });
  await rig.pass(30_000);
  const { passes } = rig.tiering.counters();
  await rig.pass(30_000);
  t.has(rig.tiering.counters(), { passes, busy: 0 });
  t.ok(await rig.holds(0, words));
});

t.test(
  'a page that turns hot returns to the fast tier, but one pass over cold data moves nothing',
  async (t) => {
    const rig = await autoRig(t, {});
    await rig.write(0, words);
    await rig.pass(6000);
    t.ok(await rig.holds(0, words));
    t.has(rig.stats.tierPages, { grouped: 512 });
    for (let reads = 0; reads < 3; reads++) t.ok(await rig.holds(7 * PAGE, pageOf(words, 7)));
    t.has(rig.tiering.counters(), { pages_promoted: 1, reads_fast: 2 });
  },
);

t.test('a quiet device is seldom looked at, but a lowered limit is acted on at once', async (t) => {
  const rig = await autoRig(t, {});
  rig.tiering.coldAfterSeconds = 3600;
  await rig.write(0, words);
  await rig.pass(2000);
  const after = t.capture(rig.clock, 'after', rig.clock.after);
  rig.clock.advance(61_000);
  const timers = after().length;
  t.ok(timers <= 20, `${timers} timers in a minute`);
  rig.device.memoryLimitBytes = rig.stats.memoryUsedBytes;
  rig.clock.advance(500);
  t.has(rig.tiering.counters(), { limit_hits: 1 });
});

t.test('rewritten members are gathered into whole groups again', async (t) => {
  const rig = await autoRig(t, {});
  await rig.write(0, words);
  await rig.pass(6000);
  const { compressedBytes } = rig.stats;
  for (let index = 0; index < 512; index++)
    if (random.chance(0.5)) await rig.write(index * PAGE, pageOf(words, index));
  await rig.pass(8000);
  await rig.pass(5000);
  t.has(rig.stats, { groups: 32, deadGroupMembers: 0 });
  t.ok(rig.stats.compressedBytes < compressedBytes * 1.01);
});

t.test('the policy keeps to its CPU quota', async (t) => {
  const rig = await autoRig(t, { clock: new FakeClock({ tickMs: 0.001 }) });
  rig.tiering.cpuQuotaPercent = 5;
  await rig.write(0, words);
  const compress = rig.threads.compressInBackground.bind(rig.threads);
  const startTimes = [];
  rig.threads.compressInBackground = (...job) => {
    startTimes.push(rig.clock.timeMs);
    rig.clock.timeMs += 1;
    return compress(...job);
  };
  await rig.pass(6000);
  t.equal(startTimes.length, 32);
  t.ok(31 / (startTimes[31] - startTimes[0]) <= 0.05);
});

for (const pool of poolNames) {
  t.test(`writers wait for room in ${pool}, and the coldest pages make it`, async (t) => {
    const limit = 4 * MIB;
    const rig = await autoRig(t, { pool, backingBlocks: 4096 }, limit);
    const data = manyPages(random, 4096, partlyNoise);
    t.equal(await fill(rig, data), 0);
    await rig.device.started.settled();
    t.ok(rig.stats.memoryPeakBytes <= limit);
    t.ok(rig.stats.memoryUsedBytes <= limit * 0.95);
    t.ok(rig.stats.memoryUsedBytes >= limit * 0.75, 'no more than needed has gone');
    t.ok(rig.stats.backingWrites < rig.stats.tierPages.backing * 0.5, 'pages go out compressed');
    const outAmong = (first) =>
      [...Array(256).keys()].filter((page) => rig.flags(first + page)[1] === 'w').length;
    t.same([outAmong(0), outAmong(3840) < 26], [256, true]);
    t.ok(await rig.holds(0, data));
  });
}

t.test('reads go on while a writer waits', async (t) => {
  const rig = await autoRig(t, { backingBlocks: 4096 }, MIB);
  await fill(rig, noise.subarray(0, 208 * PAGE));
  const held = rig.backing.holdNext();
  let outcome;
  const write = rig
    .write(208 * PAGE, noise.subarray(208 * PAGE, 272 * PAGE))
    .then((ended) => (outcome = ended));
  const resume = await held;
  t.ok(await rig.holds(200 * PAGE, pageOf(noise, 200)));
  await turn();
  t.equal(outcome, undefined);
  resume();
  t.equal(await write, Outcome.done);
});

t.test('a write larger than the limit goes in by way of the backing store', async (t) => {
  const rig = await autoRig(t, { backingBlocks: 4096 }, MIB);
  t.equal(await rig.write(0, noise), Outcome.done);
  t.ok(rig.stats.memoryPeakBytes <= MIB);
  t.ok(await rig.holds(0, noise));
});

t.test('without a backing store, grouping makes the room', async (t) => {
  const plain = await makeRig(t);
  await plain.write(0, words);
  const limit = Math.floor((plain.stats.memoryUsedBytes * 0.9) / PAGE) * PAGE;
  const rig = await autoRig(t, {}, limit);
  t.equal(await fill(rig, words), 0);
  t.ok(rig.stats.memoryPeakBytes <= limit);
  t.ok(await rig.holds(0, words));
});

const obstacles = {
  no_backing: [{}, () => {}],
  backing_full: [{ backingBlocks: 50 }, () => {}],
  budget_spent: [
    { backingBlocks: 4096 },
    ({ device }) => Object.assign(device, { writebackLimitEnabled: true, writebackLimit: 40 }),
  ],
  backing_error: [
    { backingBlocks: 4096 },
    ({ backing }) => (backing.beforeIo = () => Promise.reject(new Error('dead'))),
  ],
};

for (const [obstacle, [options, prepare]] of Object.entries(obstacles)) {
  t.test(`when no room can be made, writes fail at once and say why: ${obstacle}`, async (t) => {
    const rig = await autoRig(t, options, MIB);
    prepare(rig);
    const failures = await fill(rig, noise);
    t.ok(failures > 40);
    t.equal(rig.tiering.counters()[`refused_${obstacle}`], failures);
    t.ok(rig.stats.backingWrites < 50);
    t.ok(await rig.holds(0, noise.subarray(0, 224 * PAGE)));
    await rig.clear('discard', 0, 512 * PAGE);
    t.equal(await rig.write(0, pageOf(noise, 0)), Outcome.done);
  });
}

t.test('turning the policy off releases a waiting writer', async (t) => {
  const rig = await autoRig(t, { backingBlocks: 4096 }, MIB);
  await fill(rig, noise.subarray(0, 208 * PAGE));
  const held = rig.backing.holdNext();
  const write = rig.write(208 * PAGE, noise.subarray(0, 200 * PAGE));
  const resume = await held;
  rig.tiering.auto = false;
  resume();
  t.equal(await write, Outcome.noSpace);
});

t.test(
  'a disk that hangs fails the waiting writers in the end, and is used again when it answers',
  async (t) => {
    const rig = await autoRig(t, { backingBlocks: 4096 }, MIB);
    await fill(rig, noise.subarray(0, 208 * PAGE));
    const held = rig.backing.holdNext();
    const large = noise.subarray(0, 200 * PAGE);
    const write = rig.write(208 * PAGE, large);
    const resume = await held;
    await turn();
    rig.clock.advance(31_000);
    t.equal(await write, Outcome.noSpace);
    t.equal(await rig.write(208 * PAGE, large), Outcome.noSpace);
    t.equal(rig.tiering.counters().refused_backing_error, 2);
    resume();
    await rig.pass(1000);
    t.equal(await rig.write(208 * PAGE, large), Outcome.done);
  },
);

t.test('a limit too low for any work refuses writes rather than loop', async (t) => {
  for (const limitPages of [1, 3, 8, 12, 20, 40]) {
    for (const backingBlocks of [0, 4096]) {
      const rig = await autoRig(t, { backingBlocks }, limitPages * PAGE);
      let failures = 0;
      for (let index = 0; index < 100; index++) {
        failures += Number((await rig.write(index * PAGE, partlyNoise(random))) !== Outcome.done);
      }
      t.has(rig.stats, { failedWrites: failures, originalBytes: (100 - failures) * PAGE });
      t.ok(rig.stats.memoryPeakBytes <= limitPages * PAGE);
    }
  }
});
