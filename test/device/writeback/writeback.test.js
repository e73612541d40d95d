import { closeSync, openSync, truncateSync, writeSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { openBacking } from '../../../dist/device/writeback/open-backing.js';
import { Outcome } from '../../../dist/device/block-device.js';
import { fillMemory } from '../../../dist/linux/memory.js';
import { makeRig } from '../../support/device-rig.js';
import { PAGE, manyPages, pageMakers } from '../../support/pages.js';
import { seededRandom } from '../../support/random.js';

const random = seededRandom(2);
const { incompressible, partlyNoise, text, zero } = pageMakers;
const everything = { ranges: [[0, 1023]] };
const noisy = (noiseBytes) => partlyNoise(random, noiseBytes);
const writtenBack = (rig, pages) => [...Array(pages).keys()].filter((index) => rig.flags(index)[1] === 'w');

t.test('each mode picks its pages, and a read does not bring one back', async (t) => {
  const rig = await makeRig(t, { backingBlocks: 100, secondaries: ['zstd'] });
  const huge = () => incompressible(random);
  const data = Buffer.concat([huge(), huge(), text(random), text(random), noisy(2000), text(random), zero()]);
  await rig.write(0, data);
  await rig.device.markIdle('all');
  for (const index of [1, 3, 4, 5]) await rig.read(index * PAGE, 1);
  await rig.device.recompress({});
  const steps = [
    [{ type: 'huge_idle' }, [0]],
    [{ type: 'huge' }, [0, 1]],
    [{ type: 'idle' }, [0, 1, 2]],
    [{ type: 'incompressible' }, [0, 1, 2, 4]],
    [
      {
        ranges: [
          [5, 6],
          [5, 5],
        ],
      },
      [0, 1, 2, 4, 5],
    ],
  ];
  for (const [request, expected] of steps) {
    await rig.device.writeback(request);
    t.same(writtenBack(rig, 7), expected, JSON.stringify(request));
  }
  t.ok(await rig.holds(0, data));
  t.has(rig.stats, {
    originalBytes: 7 * PAGE,
    hugePages: 0,
    backingBlocks: 5,
    backingWrites: 5,
    backingReads: 5,
  });
  await rig.write(10, Buffer.from('partial'));
  t.ok(await rig.holds(0, data.fill('partial', 10, 17)));
  t.equal(rig.stats.backingBlocks, 4);
});

t.test('the largest objects go first, until the budget or the store is spent', async (t) => {
  const rig = await makeRig(t, { backingBlocks: 4 });
  await rig.write(0, Buffer.concat([100, 3000, 500, 2000, 1000].map(noisy)));
  Object.assign(rig.device, { writebackLimitEnabled: true, writebackLimit: 2 });
  await t.rejects(rig.device.writeback(everything), { code: 'EIO', message: /writeback_limit/ });
  t.same([writtenBack(rig, 5), rig.device.writebackLimit], [[1, 3], 0]);
  rig.device.writebackLimit = 10;
  await t.rejects(rig.device.writeback(everything), { code: 'ENOSPC' });
  t.same([writtenBack(rig, 5), rig.device.writebackLimit], [[1, 3, 4], 9]);
});

t.test('compressed writeback packs objects end to end', async (t) => {
  const rig = await makeRig(t, { backingBlocks: 400, compressedWriteback: true });
  const data = manyPages(random, 400, () => noisy(2100));
  await rig.write(0, data);
  const { compressedBytes } = rig.stats;
  await rig.device.writeback(everything);
  t.has(rig.stats, { compressedBytes: 0, memoryUsedBytes: 0 });
  t.ok(rig.stats.backingWrites * PAGE < compressedBytes * 1.03, `${rig.stats.backingWrites} blocks`);
  t.ok(await rig.holds(0, data));
});

t.test('a page that is used while it is written out stays as it now is', async (t) => {
  const rig = await makeRig(t, { backingBlocks: 100, secondaries: ['zstd'] });
  const data = manyPages(random, 4, text);
  await rig.write(0, data);
  const held = rig.backing.holdNext();
  const writeback = rig.device.writeback(everything);
  const resume = await held;
  await t.rejects(rig.device.recompress({}), { code: 'EAGAIN' });
  const rewritten = text(random);
  await rig.write(0, rewritten);
  await rig.clear('discard', PAGE, PAGE);
  await rig.read(2 * PAGE, PAGE);
  resume();
  await writeback;
  t.same([writtenBack(rig, 4), rig.stats.backingBlocks], [[3], 1]);
  t.ok(await rig.holds(0, Buffer.concat([rewritten, zero(), data.subarray(2 * PAGE)])));
});

t.test('requests wait only behind those that share a page', async (t) => {
  const rig = await makeRig(t, { backingBlocks: 100 });
  const [old, other, next] = [text(random), text(random), text(random)];
  await rig.write(0, Buffer.concat([old, other]));
  await rig.device.writeback({ ranges: [[0, 0]] });
  const held = rig.backing.holdNext();
  const [before, write, after] = [rig.holds(0, old), rig.write(0, next), rig.holds(0, next)];
  const resume = await held;
  t.ok(await rig.holds(PAGE, other));
  resume();
  t.same(await Promise.all([before, write, after]), [true, Outcome.done, true]);
});

t.test('a failing store keeps pages in memory, and a stop or reset ends the work', async (t) => {
  const rig = await makeRig(t, { backingBlocks: 500 });
  const data = manyPages(random, 200, text);
  await rig.write(0, data);
  rig.backing.beforeIo = () => Promise.reject(new Error('the disk is on fire'));
  await t.rejects(rig.device.writeback(everything), { code: 'EIO', message: /on fire/ });
  t.has(rig.stats, { backingBlocks: 0, backingWrites: 0 });

  const stopper = new AbortController();
  void rig.backing.holdNext().then((resume) => resume(stopper.abort()));
  await t.rejects(rig.device.writeback(everything, { signal: stopper.signal }), { code: 'EINTR' });
  t.equal(rig.stats.backingBlocks, 32);
  t.ok(await rig.holds(0, data));

  const held = rig.backing.holdNext();
  const interrupted = t.rejects(rig.device.writeback(everything), { code: 'EINTR' });
  const resume = await held;
  const reset = rig.device.reset();
  resume();
  await Promise.all([interrupted, reset]);
  t.ok(rig.backing.closed);
});

t.test('a page that was damaged in the pool does not go out as a sound one', async (t) => {
  const rig = await makeRig(t, { backingBlocks: 100, compressedWriteback: true });
  const data = manyPages(random, 2, incompressible);
  await rig.write(0, data);
  fillMemory(rig.store.pool.locate(rig.store.slots.handle(0)), 0, 8);
  await rig.device.writeback(everything);
  t.equal(await rig.read(0, PAGE), Outcome.ioError);
  t.ok(await rig.holds(PAGE, data.subarray(PAGE)));
  t.equal(rig.stats.backingBlocks, 1);
});

for (const [compressedWriteback, encrypted] of [
  [false, true],
  [true, true],
  [true, false],
]) {
  t.test(
    `a changed or truncated file fails its own pages alone (compressed: ${compressedWriteback}, encrypted: ${encrypted})`,
    async (t) => {
      const path = join(t.testdir(), 'backing');
      const rig = await makeRig(t, {
        pages: 0,
        compressedWriteback,
        openBacking: () => openBacking(path, { force: false }),
      });
      rig.device.setEncryptBacking(encrypted);
      await rig.device.setDiskSize(1024 * PAGE);
      const pages = Array.from({ length: 20 }, () => noisy(1500));
      await rig.write(0, Buffer.concat(pages));
      await rig.device.writeback(everything);
      const lostPages = async () => {
        const results = await Promise.all(pages.map((_, index) => rig.read(index * PAGE, PAGE)));
        t.ok(results.every((result, index) => result === Outcome.ioError || result.equals(pages[index])));
        return results.flatMap((result, index) => (result === Outcome.ioError ? [index] : []));
      };
      t.same(await lostPages(), []);
      const fd = openSync(path, 'r+');
      writeSync(fd, 'changed', 3 * PAGE + 500);
      closeSync(fd);
      const [damaged, ...others] = await lostPages();
      t.same([rig.stats.failedReads, others], [1, []]);
      t.match(rig.faults, [/has changed since it was written/]);
      t.equal(await rig.write(damaged * PAGE, Buffer.from('part')), Outcome.ioError);
      await rig.write(damaged * PAGE, pages[damaged]);
      t.same(await lostPages(), [], 'a whole new page mends it');
      truncateSync(path, 6 * PAGE);
      const lost = (await lostPages()).length;
      t.ok(lost > 0 && lost < 19, `${lost} pages lost`);
    },
  );
}
