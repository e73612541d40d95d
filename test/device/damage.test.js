// Each kind of stray write by itself: exactly the pages that it hit give EIO, until they are written or discarded.
import t from 'tap';
import { Outcome } from '../../dist/device/block-device.js';
import { Region } from '../../dist/linux/memory.js';
import { CrashRig, findLeaks, readPages } from '../support/crash-rig.js';
import { PAGE, manyPages, pageMakers } from '../support/pages.js';
import { seededRandom } from '../support/random.js';

const random = seededRandom(5);
const { incompressible, sameFilled, text, zero } = pageMakers;
const GROUP = [0, 1, 2, 3];
const [BACKED, SAME, ZERO, COMPRESSED, RAW, ALONE, HOLE] = [4, 5, 6, 7, 8, 600, 700];
const literal = random.bytes(300);
const raw = incompressible(random);

const crashRig = await CrashRig.make(t, {
  pages: 768,
  secondaries: ['zstd'],
  backingBlocks: 32,
  compressedWriteback: true,
  threadCount: 3,
});
const { rig } = crashRig;
await rig.write(0, manyPages(random, 4, text));
await rig.device.recompress({ groupPages: 4 });
await rig.write(
  BACKED * PAGE,
  Buffer.concat([text(random), sameFilled(random), zero(), Buffer.concat([literal], PAGE), raw]),
);
await rig.device.writeback({ ranges: [[BACKED, BACKED]] });
await rig.write(ALONE * PAGE, sameFilled(random));
const gathered = new Region(4 * PAGE);
rig.store.groups.gather(1, gathered.address);

/** The bytes of a part, from an offset to the end of its memory there. */
function bytesAt({ parts }, name, offset) {
  const { ranges } = parts.find((part) => part.name.endsWith(name));
  const { start, bytes } = ranges.findLast((range) => range.start <= offset);
  return bytes.subarray(offset - start);
}
const slot = (image, index) => bytesAt(image, 'words', index * 16).subarray(0, 16);
const checks = (image, index) => bytesAt(image, 'checks', index * 8).subarray(0, 8);

function flipStored({ parts }, sample) {
  const { bytes } = parts.flatMap((part) => part.ranges).find((range) => range.bytes.includes(sample));
  bytes[bytes.indexOf(sample)] ^= 1;
}

const strayWrites = {
  'a zeroed slot': [[COMPRESSED], (image) => slot(image, COMPRESSED).fill(0)],
  'a zeroed slot that was alone in its page': [[ALONE], (image) => slot(image, ALONE).fill(0)],
  'a freed page of slots': [
    [ALONE],
    ({ parts }) => parts.find(({ name }) => name.endsWith('words')).ranges.pop(),
  ],
  'zeroed checks': [[RAW], (image) => checks(image, RAW).fill(0)],
  'a changed word of a same-filled page': [[SAME], (image) => (slot(image, SAME)[5] ^= 4)],
  'a page of zeros that gained a bit': [[ZERO], (image) => (slot(image, ZERO)[0] = 1)],
  "another page's slot": [
    [HOLE],
    (image) => (slot(image, SAME).copy(slot(image, HOLE)), checks(image, SAME).copy(checks(image, HOLE))),
  ],
  "another member's place in a group": [[1], (image) => (slot(image, 1)[10] ^= 1 << 5)],
  'a changed backing position': [[BACKED], (image) => (slot(image, BACKED)[0] ^= 1)],
  "a changed filter in a group's record": [GROUP, (image) => (bytesAt(image, 'groups', 32)[8] ^= 8)],
  'a changed literal, which lz4 would decode': [
    [COMPRESSED],
    (image) => flipStored(image, literal.subarray(50, 70)),
  ],
  'a changed raw page': [[RAW], (image) => flipStored(image, raw.subarray(900, 920))],
  'a changed group': [GROUP, (image) => flipStored(image, gathered.bytes.subarray(40, 64))],
};

const failedIn = (pages) => [...pages.keys()].filter((index) => pages[index] === Outcome.ioError);

/** Whatever touches the pages first must not pass the damage on under a new checksum. */
const firstUses = {
  reads: async () => {},
  'one large read': (next) => next.read(0, 256 * PAGE),
  writeback: (next) => next.device.writeback({ ranges: [[0, 767]] }),
  recompression: (next) => next.device.recompress({ groupPages: 16 }),
};

for (const [name, [hit, writeAstray]] of Object.entries(strayWrites)) {
  t.test(name, async (t) => {
    const crash = crashRig.crash();
    writeAstray(crash.image);
    const isInPool = /literal|raw page|changed group/.test(name);
    for (const [use, useFirst] of Object.entries(firstUses).slice(0, isInPool ? undefined : 1)) {
      await crashRig.adopt(crash, async (next, memory) => {
        await useFirst(next);
        const pages = await readPages(next);
        t.same([failedIn(pages), crashRig.wrongPages(pages, crash)], [hit, []], use);
        t.equal(next.stats.lostPages, hit.length);
        if (isInPool) t.match(next.faults, [/^zram0: page \d+.* failed a checksum/]);
        if (use !== 'reads') return;
        const again = await crashRig.adopt({ ...crash, image: memory.copy() }, readPages);
        t.same(failedIn(again), hit, 'after the next crash');
        const offset = hit[0] * PAGE;
        t.equal(next.device.extentAt(offset, PAGE).state, 'data');
        t.equal(await next.write(offset + 1, literal), Outcome.ioError, 'part of it cannot be written');
        await next.write(offset, raw);
        t.ok(await next.holds(offset, raw));
        t.same(await findLeaks(next, memory), []);
      });
    }
  });
}

t.test(
  'a table page that the host refuses fails the request, and a failed write leaves none behind',
  async (t) => {
    const { rig, memory } = await CrashRig.make(t, { secondaries: ['zstd'] });
    await rig.write(0, manyPages(random, 4, text));
    const heldBytes = memory.heldBytes(/slots-/);
    rig.device.memoryLimitBytes = PAGE;
    t.equal(await rig.write(511 * PAGE, Buffer.concat([zero(), zero(), raw])), Outcome.noSpace);
    rig.device.memoryLimitBytes = 0;
    const refusing = [memory.parts.get('pages-0/slots-0/checks'), rig.store.groups.table.open()];
    for (const region of refusing) region.populate = () => false;
    t.equal(await rig.write(ALONE * PAGE, zero()), Outcome.noSpace);
    t.equal(await rig.clear('zeroAllocated', ALONE * PAGE, PAGE), Outcome.ioError);
    await rig.device.recompress({ groupPages: 4 });
    for (const region of refusing) delete region.populate;
    t.has(rig.stats, { groups: 0, refusedWrites: { limit: 1, allocation: 1 } });
    t.equal(memory.heldBytes(/slots-/), heldBytes);
    t.same(await findLeaks(rig, memory), []);
  },
);

t.test('adoption gives no memory to the parts of the tables that have none', async (t) => {
  const tables = /slots-|groups/;
  t.equal(
    await crashRig.adopt(crashRig.crash(), (_, memory) => memory.heldBytes(tables)),
    crashRig.memory.heldBytes(tables),
  );
});
