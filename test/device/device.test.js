import t from 'tap';
import { Outcome } from '../../dist/device/block-device.js';
import { makeRig } from '../support/device-rig.js';
import { PAGE, manyPages, pageMakers } from '../support/pages.js';
import { seededRandom } from '../support/random.js';

const random = seededRandom(1);
const { incompressible, partlyNoise, sameFilled, text, zero } = pageMakers;

t.test('same-filled, huge and ordinary pages are counted as in the kernel', async (t) => {
  const rig = await makeRig(t);
  const nearlySame = sameFilled(random).fill(0x5a, PAGE - 1);
  const data = Buffer.concat([zero(), sameFilled(random), Buffer.alloc(PAGE, 0xff), incompressible(random)]);
  await rig.write(0, data);
  t.has(rig.stats, { originalBytes: 4 * PAGE, compressedBytes: PAGE, hugePages: 1, tierPages: { same: 3 } });
  await rig.write(3 * PAGE, nearlySame);
  t.has(rig.stats, {
    originalBytes: 4 * PAGE,
    hugePages: 0,
    hugePagesSince: 1,
    tierPages: { same: 3, fast: 1 },
  });
  t.ok(await rig.holds(0, Buffer.concat([data.subarray(0, 3 * PAGE), nearlySame, zero()])));
});

t.test('a page is huge from 3625 compressed bytes on', async (t) => {
  const rig = await makeRig(t);
  const sizes = new Set();
  const noise = incompressible(random);
  for (let noiseBytes = 3580; noiseBytes < 3640; noiseBytes++) {
    await rig.write(0, Buffer.concat([noise.subarray(0, noiseBytes)], PAGE));
    sizes.add(rig.stats.compressedBytes);
  }
  t.same([...sizes].sort().slice(-2), [3624, PAGE]);
});

t.test('a discard frees whole pages only, and zeroing reaches every byte', async (t) => {
  const rig = await makeRig(t);
  const data = manyPages(random, 8, text);
  await rig.write(0, data);
  await rig.clear('discard', 100, 3 * PAGE);
  t.ok(await rig.holds(0, data.fill(0, PAGE, 3 * PAGE)));
  t.has(rig.stats, { originalBytes: 6 * PAGE, discardedPages: 2 });
  await rig.clear('zero', 4 * PAGE - 1, PAGE + 2);
  await rig.clear('zeroAllocated', 7 * PAGE, PAGE);
  t.ok(await rig.holds(0, data.fill(0, 4 * PAGE - 1, 5 * PAGE + 1).fill(0, 7 * PAGE)));
  const extents = [];
  for (let at = 1; at < 1024 * PAGE; at += extents.at(-1)[1]) {
    const { state, length } = rig.device.extentAt(at, 1024 * PAGE - at);
    extents.push([state, length]);
  }
  const inPages = extents.map(([state, length]) => `${state} ${Math.ceil(length / PAGE)}`);
  t.same(inPages, ['data 1', 'hole 2', 'data 1', 'hole 1', 'data 2', 'zero 1', 'hole 1016']);
});

for (const pages of [200, 900]) {
  t.test(`a write of ${pages} pages that passes mem_limit leaves all the old data`, async (t) => {
    const rig = await makeRig(t);
    const old = manyPages(random, pages, (random) => partlyNoise(random, 100));
    await rig.write(0, old);
    const before = rig.stats;
    const limit = before.memoryUsedBytes + 100 * PAGE;
    rig.device.memoryLimitBytes = limit;
    t.equal(await rig.write(0, manyPages(random, pages, incompressible)), Outcome.noSpace);
    t.ok(await rig.holds(0, old));
    t.has(rig.stats, { failedWrites: 1, compressedBytes: before.compressedBytes, hugePagesSince: 0 });
    t.ok(rig.stats.memoryPeakBytes <= limit);
    rig.device.memoryLimitBytes = 1;
    t.equal(await rig.write(0, sameFilled(random)), Outcome.done, 'a same-filled page needs no memory');
  });
}

t.test('the slot table exists only where pages are, up to the last page of 16 TiB', async (t) => {
  const rig = await makeRig(t, { pages: 2 ** 32 });
  t.has(rig.stats, { tableBytes: 0, memoryUsedBytes: 0 });
  const offsets = [2 ** 32 - PAGE, 2 ** 34 - PAGE, 2 ** 43 - PAGE, 2 ** 44 - 2 * PAGE];
  const written = offsets.map(() => manyPages(random, 2, text));
  for (const [item, offset] of offsets.entries()) await rig.write(offset, written[item]);
  for (const [item, offset] of offsets.entries()) t.ok(await rig.holds(offset, written[item]));
  t.ok(await rig.holds(0, zero()));
  t.equal(
    rig.stats.tableBytes,
    (14 + 12) * PAGE,
    'seven leaves with their checks, and the indexes of five segments',
  );
  await rig.device.markIdle('all');
  t.equal(rig.flags(2 ** 32 - 1), '...i..');
  t.same(rig.device.extentAt(2 ** 35, 2 ** 44 - 2 ** 35), {
    state: 'hole',
    length: 2 ** 43 - PAGE - 2 ** 35,
  });
  for (const offset of offsets) await rig.clear('discard', offset, 2 * PAGE);
  t.has(rig.stats, { tableBytes: 0, memoryUsedBytes: 0 });
});

t.test('idle marks follow age, and any access clears them', async (t) => {
  const rig = await makeRig(t);
  await rig.write(0, Buffer.concat([text(random), text(random), zero()]));
  await rig.device.markIdle('all');
  t.same(
    [0, 1, 2].map((index) => rig.flags(index)),
    ['...i..', '...i..', 's.....'],
  );
  rig.clock.advance(100_000);
  await rig.read(PAGE + 5, 1);
  t.equal(rig.flags(1), '......');
  t.equal(rig.device.accessedAtMs(1), Math.floor(rig.clock.timeMs));
  await rig.device.markIdle('all');
  await rig.device.markIdle(60);
  t.same(
    [0, 1].map((index) => rig.flags(index)),
    ['...i..', '......'],
  );
});

t.test('each refusal has the errno of the kernel', async (t) => {
  const { device, tiering, backing } = await makeRig(t, { pages: 0, backingBlocks: 10 });
  const refuses = (code, attempt) => t.rejects(async () => attempt(), { code }, `${code}: ${attempt}`);
  await refuses('EINVAL', () => device.compact());
  await refuses('EINVAL', () => device.markIdle('all'));
  await refuses('EINVAL', () => device.writeback({ type: 'idle' }));
  await refuses('EINVAL', () => device.setDiskSize(0));
  await refuses('ENOMEM', () => device.setDiskSize(2 ** 44 + 1));
  await refuses('EINVAL', () => device.setAlgorithm(0, 'brotli'));
  await refuses('EINVAL', () => device.setAlgorithm(4, 'zstd'));
  await refuses('EINVAL', () => device.setAlgorithmParameters(1, { level: 3 }));
  await refuses('EINVAL', () => device.setPool('slab'));
  await refuses('EINVAL', () => (device.writebackBatchSize = 0));
  device.setAlgorithm(0, 'zstd');
  device.memoryLimitBytes = 1;
  tiering.auto = true;
  await device.setDiskSize(PAGE + 1);
  t.has(device, { sizeBytes: 2 * PAGE, memoryLimitBytes: PAGE });
  await refuses('EBUSY', () => device.setDiskSize(PAGE));
  await refuses('EBUSY', () => device.setAlgorithm(0, 'lz4'));
  await refuses('EBUSY', () => device.setBacking(undefined));
  await refuses('ERANGE', () => device.writeback({ ranges: [[0, 2]] }));
  await refuses('ERANGE', () => device.writeback({ ranges: [[1, 0]] }));
  await refuses('EINVAL', () => device.recompress({ priority: 2 }));
  await refuses('EINVAL', () => device.recompress({ groupPages: 17 }));
  device.attach();
  await refuses('EBUSY', () => device.reset());
  device.detach();
  await device.reset();
  t.has(device, { sizeBytes: 0, departedClients: 1, memoryLimitBytes: 0, backingPath: undefined });
  t.same(device.codecs.filter(Boolean), [{ name: 'lz4' }]);
  t.same([backing.closed, tiering.auto, tiering.monitor.enabled], [true, false, false]);
  await device.setDiskSize(PAGE);
  await refuses('ENODEV', () => device.writeback({ type: 'idle' }));
});

t.test('the pool compacts by itself once much is freeable', async (t) => {
  const rig = await makeRig(t, { pages: 8192 });
  const data = Buffer.alloc(8192 * PAGE, partlyNoise(random, 1500));
  await rig.write(0, data);
  const fullBytes = rig.stats.memoryUsedBytes;
  for (let index = 0; index < 8192; index += 4) await rig.clear('discard', index * PAGE, 3 * PAGE);
  t.ok(rig.stats.memoryUsedBytes > fullBytes * 0.9);
  await rig.pass(1000);
  t.ok(rig.stats.memoryUsedBytes < fullBytes * 0.3);
  t.ok(await rig.holds(8191 * PAGE, data.subarray(0, PAGE)));
});

t.test('a write fails, and leaves the old data, while the host refuses memory', async (t) => {
  const rig = await makeRig(t);
  const old = text(random);
  await rig.write(0, old);
  rig.refuseAllocation = () => true;
  t.equal(await rig.write(0, incompressible(random)), Outcome.noSpace);
  t.ok(await rig.holds(0, old));
});
