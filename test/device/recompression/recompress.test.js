import t from 'tap';
import { poolNames } from '../../../dist/pool/registry.js';
import { auditDevice } from '../../support/audit-device.js';
import { makeRig } from '../../support/device-rig.js';
import { PAGE, manyPages, pageMakers } from '../../support/pages.js';
import { seededRandom } from '../../support/random.js';

const random = seededRandom(3);
const { incompressible, partlyNoise, text, zero } = pageMakers;
const flagsOf = (rig, pages) => Array.from({ length: pages }, (_, index) => rig.flags(index));

/** Pages that no codec shrinks alone, but that repeat each other. */
function relatedPages(count) {
  const shared = random.bytes(3200);
  return manyPages(random, count, () => Buffer.concat([shared, random.bytes(PAGE - shared.length)]));
}

t.test('a smaller copy is kept, and a page that nothing shrinks is marked', async (t) => {
  const rig = await makeRig(t, { secondaries: ['lz4', 'zstd'] });
  const data = Buffer.concat([text(random), incompressible(random), zero()]);
  await rig.write(0, data);
  await rig.device.recompress({ priority: 1 });
  t.same(flagsOf(rig, 3), ['......', '..h...', 's.....'], 'a secondary that was not asked may still manage');
  const before = rig.stats.compressedBytes;
  await rig.device.recompress({});
  t.same(flagsOf(rig, 3), ['....r.', '..h..n', 's.....']);
  t.ok(rig.stats.compressedBytes < before - 500);
  t.ok(await rig.holds(0, data));
  await rig.write(PAGE, incompressible(random));
  t.equal(rig.flags(1), '..h...');
});

t.test('type, threshold and max_pages narrow the choice', async (t) => {
  const rig = await makeRig(t, { secondaries: ['zstd'] });
  const halfText = () => text(random).fill(0, PAGE / 4);
  await rig.write(0, Buffer.concat([halfText(), text(random), halfText(), halfText()]));
  await rig.device.recompress({ thresholdBytes: 700 + PAGE / 2 });
  await rig.device.recompress({ thresholdBytes: 100 });
  await rig.device.recompress({ type: 'huge' });
  t.same(flagsOf(rig, 4), Array(4).fill('......'));
  await rig.device.recompress({ maxPages: 1, algorithm: 'ZSTD' });
  t.same(flagsOf(rig, 4), ['......', '....r.', '......', '......'], 'the largest goes first');
  await rig.device.markIdle('all');
  await rig.read(0, PAGE);
  await rig.device.recompress({ type: 'idle' });
  t.same(
    flagsOf(rig, 4).map((flags) => flags.slice(3, 5)),
    ['..', 'ir', 'ir', 'ir'],
  );
});

for (const groupPages of [undefined, 16]) {
  t.test(`a page rewritten during recompression keeps its new value (group: ${groupPages})`, async (t) => {
    const rig = await makeRig(t, { secondaries: ['zstd'], threadCount: 2 });
    const data = manyPages(random, 16, text);
    await rig.write(0, data);
    const compress = rig.threads.compressInBackground.bind(rig.threads);
    const rewritten = partlyNoise(random, 3000);
    rig.threads.compressInBackground = async (...job) => {
      const sizes = await compress(...job);
      await rig.write(3 * PAGE, rewritten);
      await rig.clear('discard', 4 * PAGE, PAGE);
      return sizes;
    };
    await rig.device.recompress({ groupPages });
    t.ok(await rig.holds(0, data.fill(rewritten, 3 * PAGE, 4 * PAGE).fill(0, 4 * PAGE, 5 * PAGE)));
    t.same([rig.flags(3), rig.flags(4)], ['......', 'empty']);
  });
}

for (const pool of poolNames) {
  t.test(`groups shrink, lose members, are repacked and go to disk in ${pool}`, async (t) => {
    const rig = await makeRig(t, {
      pool,
      secondaries: ['zstd'],
      backingBlocks: 300,
      compressedWriteback: true,
    });
    const data = relatedPages(160);
    await rig.write(0, data);
    await rig.device.recompress({ groupPages: 16 });
    await rig.device.compact();
    t.has(rig.stats, { originalBytes: data.length, groups: 10, hugePages: 0, tierPages: { grouped: 160 } });
    t.ok(rig.stats.memoryUsedBytes < data.length * 0.4);
    t.ok(await rig.holds(0, data));

    const groupedBytes = rig.stats.compressedBytes;
    for (let first = 0; first < 160; first += 16) {
      await rig.clear('discard', (first + 2) * PAGE, 10 * PAGE);
      data.fill(0, (first + 2) * PAGE, (first + 12) * PAGE);
    }
    t.has(rig.stats, { deadGroupMembers: 100, compressedBytes: groupedBytes });
    await rig.pass(500);
    t.has(rig.stats, { deadGroupMembers: 0, groups: 4 }, 'the survivors are merged');
    t.ok(rig.stats.compressedBytes < groupedBytes * 0.6);

    await rig.device.writeback({ ranges: [[1, 159]] });
    t.has(rig.stats, { tierPages: { grouped: 1, backing: 59 } }, 'a group that is not wanted whole is split');
    await rig.pass(1000);
    t.ok(await rig.holds(0, data));
    t.same(...auditDevice(rig));
  });
}

t.test('a group is decompressed, and read from disk, once for all its members', async (t) => {
  const rig = await makeRig(t, { secondaries: ['zstd'], backingBlocks: 300, compressedWriteback: true });
  const data = relatedPages(32);
  await rig.write(0, data);
  await rig.device.recompress({ groupPages: 16 });
  await rig.device.writeback({ ranges: [[16, 31]] });
  const decompressions = t.capture(
    rig.store.codec(1).local,
    'decompress',
    rig.store.codec(1).local.decompress,
  );
  for (let index = 0; index < 32; index++) {
    t.ok(await rig.holds(index * PAGE, data.subarray(index * PAGE, (index + 1) * PAGE)));
  }
  t.equal(decompressions().length, 2);
  t.equal(rig.stats.backingReads, rig.stats.backingWrites);
});

t.test('a mostly dead group on disk gives its blocks back', async (t) => {
  const rig = await makeRig(t, { secondaries: ['zstd'], backingBlocks: 300, compressedWriteback: true });
  const data = relatedPages(16);
  await rig.write(0, data);
  await rig.device.recompress({ groupPages: 16 });
  await rig.device.writeback({ ranges: [[0, 15]] });
  await rig.clear('discard', PAGE, 15 * PAGE);
  await rig.pass(500);
  t.has(rig.stats, { backingBlocks: 0, groups: 0, deadGroupMembers: 0 });
  t.ok(await rig.holds(0, data.fill(0, PAGE)));
});
