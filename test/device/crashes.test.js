// A crash before every single store of each kind of change. simulation.test.js has crashes among interleaved work.
import t from 'tap';
import { CrashRig, readPages } from '../support/crash-rig.js';
import { PAGE, manyPages, pageMakers } from '../support/pages.js';
import { seededRandom } from '../support/random.js';

const PAGES = 24;
const { incompressible, partlyNoise, sameFilled, text } = pageMakers;
const writeBack = (rig, first, last) => rig.device.writeback({ ranges: [[first, last]] });

/** Pages 0 to 3 are a group on the disk, 4 to 7 one in pieces, 8 is on the disk, and 9 to 15 are in the pool. */
async function everyTier(t, random, options) {
  const crashRig = await CrashRig.make(t, {
    pages: PAGES,
    secondaries: ['zstd'],
    backingBlocks: 24,
    compressedWriteback: true,
    ...options,
  });
  const { rig } = crashRig;
  const halfNoise = partlyNoise(random, 3000);
  await rig.write(0, manyPages(random, 4, text));
  await rig.device.recompress({ groupPages: 4 });
  await writeBack(rig, 0, 3);
  await rig.write(4 * PAGE, Buffer.concat([halfNoise, partlyNoise(random, 3000), halfNoise, text(random)]));
  await rig.device.recompress({ groupPages: 4 });
  await rig.write(
    8 * PAGE,
    Buffer.concat([manyPages(random, 6, text), incompressible(random), sameFilled(random)]),
  );
  await writeBack(rig, 8, 8);
  t.has(rig.stats, { groups: 2, tierPages: { backing: 5, grouped: 4, fast: 6, same: 1 } });
  t.ok(rig.store.groups.table.sizeBytes(2) > PAGE);
  return crashRig;
}

const changes = {
  'a write over each tier': async (rig, random) => {
    await rig.write(3 * PAGE, Buffer.concat([text(random), sameFilled(random)]));
    await rig.write(8 * PAGE + 100, random.bytes(PAGE));
    await rig.write(15 * PAGE, manyPages(random, 2, incompressible));
  },
  'a discard from each tier': (rig) => rig.clear('discard', 3 * PAGE, 7 * PAGE),
  'a grouping': async (rig) => {
    await rig.device.recompress({ groupPages: 6 });
    return rig.stats.tierPages.grouped > 4;
  },
  'a recompression': async (rig) => {
    await rig.device.recompress({ maxPages: 3 });
    return rig.stats.tierPages.recompressed > 0;
  },
  'a writeback of a group and of pages': async (rig) => {
    await writeBack(rig, 4, 10);
    return rig.stats.tierPages.backing === 11;
  },
  'a repacking': async (rig) => {
    await rig.clear('discard', 5 * PAGE, 3 * PAGE);
    await rig.pass(500);
    return rig.stats.groups === 1;
  },
};

/** The allocators' own tests crash at each of their stores, so here only a compaction does, unless EVERY_STORE is set. */
const isOfInterest = (name) => Boolean(process.env.EVERY_STORE) || !/pool\/|counters/.test(name);

async function crashEverywhere(t, crashRig, change, shouldCrash = isOfInterest) {
  crashRig.shouldCrash = shouldCrash;
  t.not(await change(), false, 'the change is made');
  crashRig.shouldCrash = () => false;
  t.ok(crashRig.crashes.length > 10, `${crashRig.crashes.length} crashes`);
  t.same(await crashRig.checkAll(), []);
}

for (const [name, change] of Object.entries(changes)) {
  t.test(name, async (t) => {
    const random = seededRandom(1);
    const crashRig = await everyTier(t, random);
    await crashEverywhere(t, crashRig, () => change(crashRig.rig, random));
  });
}

t.test('a compaction', async (t) => {
  const random = seededRandom(2);
  const crashRig = await CrashRig.make(t, { pages: PAGES });
  const { rig } = crashRig;
  await rig.write(
    0,
    manyPages(random, PAGES, (random) => partlyNoise(random, 2000)),
  );
  for (let index = 0; index < PAGES; index++)
    if (index % 8 > 0) await rig.clear('discard', index * PAGE, PAGE);
  await crashEverywhere(
    t,
    crashRig,
    () => rig.device.compact().then(() => rig.stats.compactedPages > 0),
    () => true,
  );
});

t.test('an adoption, itself after a crash in the switch of a slot', async (t) => {
  const random = seededRandom(3);
  const crashRig = await everyTier(t, random);
  const redo = crashRig.memory.parts.get('pages-0/redo').bytes;
  crashRig.shouldCrash = () => redo.readInt32LE(0) !== 0;
  await crashRig.rig.write(5 * PAGE, text(random));
  const [, , torn] = crashRig.crashes.splice(0);
  const onStore = (memory, name) =>
    isOfInterest(name) && crashRig.crashes.push({ ...torn, image: memory.copy() });
  t.same(await crashRig.check(torn, onStore), []);
  t.ok(crashRig.crashes.length > 10, `${crashRig.crashes.length} crashes`);
  t.same(await crashRig.checkAll(), []);
});

t.test('a reset, and the disksize after it', async (t) => {
  const crashRig = await everyTier(t, seededRandom(4));
  const { rig } = crashRig;
  crashRig.shouldCrash = () => true;
  await crashRig.reset();
  await rig.device.setDiskSize(2 * PAGE);
  const seen = [];
  for (const crash of [...crashRig.crashes, crashRig.crash()]) {
    const life = await crashRig.adopt(crash, async (next, memory) => {
      if (!next.device.initialized) return `no size, and ${memory.names()}`;
      const pages = await readPages(next);
      if (pages.length === 2) return `new, with ${next.stats.originalBytes} bytes`;
      return `old, with ${crashRig.wrongPages(pages, crash).length + next.stats.failedReads} bad pages`;
    });
    if (life !== seen.at(-1)) seen.push(life);
  }
  t.same(seen, ['old, with 0 bad pages', 'no size, and device', 'new, with 0 bytes']);
});
