// The tables of slots, groups and backing blocks, against plain models, with each size of host page.
import t from 'tap';
import { BlockMap } from '../../../dist/device/writeback/block-map.js';
import { GroupTable } from '../../../dist/device/store/group-table.js';
import { SlotTable } from '../../../dist/device/store/slot-table.js';
import { Kind } from '../../../dist/device/store/slot.js';
import { hostPageBytes as realPageBytes } from '../../../dist/linux/memory.js';
import { libc } from '../../../dist/linux/libc.js';
import { State } from '../../../dist/linux/state.js';
import { seededRandom } from '../../support/random.js';

const mincore = libc.func('int mincore(uintptr_t, size_t, void *)');

/** What the start of a region would hold on a host with such pages: each of which any part is resident. */
function residentBytes(region, sizeBytes, pageBytes) {
  const states = Buffer.alloc(sizeBytes / realPageBytes);
  if (mincore(region.address, sizeBytes, states) !== 0) throw new Error('mincore failed');
  const resident = [...states.keys()].filter((page) => states[page] & 1);
  return pagesHolding(resident, realPageBytes, pageBytes) * pageBytes;
}

const pagesHolding = (items, itemBytes, pageBytes) =>
  new Set([...items].map((item) => Math.floor((item * itemBytes) / pageBytes))).size;

for (const pageBytes of [4096, 16384, 65536].filter((bytes) => bytes >= realPageBytes)) {
  t.test(`the slot table with host pages of ${pageBytes}`, async (t) => {
    const random = seededRandom(pageBytes);
    const slots = new SlotTable(2 ** 32, pageBytes, State.private());
    const kinds = new Map();
    const anyIndex = () =>
      random.pick([0, 0, 2 ** 22 - 3000, 2 ** 31, 2 ** 32 - 2 ** 16]) + random.below(2 ** 16);
    const wrong = [];
    for (let step = 0; step < 3000; step++) {
      if (kinds.size > 0 && random.chance(step % 1000 < 500 ? 0.3 : 0.65)) {
        const index = random.pick([...kinds.keys()]);
        slots.clear(index);
        kinds.delete(index);
      } else {
        const index = anyIndex();
        kinds.set(index, random.pick([Kind.same, Kind.pooled]));
        slots.set(index, kinds.get(index), index, 0);
      }
      const from = anyIndex();
      const end = random.pick([2 ** 32, Math.min(2 ** 32, from + random.below(5000))]);
      const later = [...kinds.keys()].filter((index) => index >= from);
      const marked = slots.nextMarked(from, end);
      const firstPooled = Math.min(end, ...later.filter((index) => kinds.get(index) === Kind.pooled));
      if (slots.nextStored(from, end) !== Math.min(end, ...later) || marked < from || marked > firstPooled)
        wrong.push(step);
    }
    t.same(wrong, []);
    t.ok([...kinds].every(([index, kind]) => slots.meta(index) === kind && slots.low(index) >>> 0 === index));
    const segments = slots.segments.filter(Boolean);
    let slotsBytes = 0;
    for (const [column, slotBytes] of [16, 8].entries()) {
      const regions = segments.map(({ columns }) => columns[column].region);
      const bytes = regions.reduce(
        (sum, region) => sum + residentBytes(region, region.sizeBytes, pageBytes),
        0,
      );
      t.equal(bytes, pagesHolding(kinds.keys(), slotBytes, pageBytes) * pageBytes);
      slotsBytes += bytes;
    }
    const indexBytes = slots.residentBytes - slotsBytes;
    t.ok(indexBytes > 0 && indexBytes <= segments.length * 4 * pageBytes);
    for (const index of kinds.keys()) slots.clear(index);
    t.equal(slots.residentBytes, 0);
  });

  t.test(`the group table with host pages of ${pageBytes}`, async (t) => {
    const random = seededRandom(pageBytes);
    const table = new GroupTable(2 ** 20, pageBytes, State.private());
    const ids = new Set();
    const add = () => ids.add(table.add([0], { priority: 1, filter: 0, capacity: 16, sizeBytes: 100 }, 2, 0));
    const remove = (id) => (table.countDeath(id, 0), table.remove(id), ids.delete(id));
    for (let group = 0; group < 20_000; group++) add();
    for (const id of ids) if (!random.chance(0.0005)) remove(id);
    const survivors = ids.size;
    for (let group = 0; group < 3000; group++) add();
    t.equal(ids.size, survivors + 3000, 'no number is given twice');
    t.ok([...ids].every((id) => table.sizeBytes(id) === 100));
    const expectedBytes = pagesHolding(ids, 32, pageBytes) * pageBytes;
    t.same(
      [table.residentBytes, residentBytes(table.region, 2 ** 20, pageBytes)],
      [expectedBytes, expectedBytes],
    );
    t.ok(expectedBytes <= 3000 * 32 + (survivors + 1) * pageBytes, 'new groups fill the lowest pages');
  });

  t.test(`the map of backing blocks with host pages of ${pageBytes}`, async (t) => {
    const blocks = new BlockMap(2 ** 18, [], pageBytes);
    while (blocks.take(64) >= 0);
    t.has(blocks, { freeBlocks: 0, residentBytes: 2 ** 19 });
    blocks.release(0, 100_000);
    blocks.release(100_001, 2 ** 18);
    t.same([blocks.residentBytes, residentBytes(blocks.region, 2 ** 19, pageBytes)], [pageBytes, pageBytes]);
    t.same([blocks.takeAt(100_000, 1), blocks.takeAt(99_999, 1)], [false, true]);
  });
}

t.test('a backing block stays in use until the last of any number of users has gone', async (t) => {
  const blocks = new BlockMap(4, [0], realPageBytes);
  const block = blocks.take(1);
  const seen = new Set();
  for (const change of ['retain', 'release']) {
    for (let user = 0; user < 200_000; user++) {
      blocks[change](block, block + 1);
      seen.add(blocks.usedBlocks === 1 && !blocks.takeAt(block, 1));
    }
  }
  blocks.release(block, block + 1);
  t.same([[...seen], blocks.usedBlocks], [[true], 0]);
});
