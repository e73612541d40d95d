import assert from 'node:assert/strict';
import t from 'tap';
import { BlockTree, NODE_WORDS } from '../../../dist/pool/allocators/ztree.js';
import { BLOCK_TYPES } from '../../../dist/pool/allocators/common/block-pool.js';
import { PageArena } from '../../../dist/pool/page-arena.js';
import { RecordTable } from '../../../dist/pool/records.js';
import { seededRandom } from '../../support/random.js';
import { ModelledPool } from '../model.js';

const rowOf = (model, size) => model.classes().rows.find((row) => row.size === size);

t.test('slot sizes rise, and fill blocks of 1, 2, 4 or 8 pages', async (t) => {
  BLOCK_TYPES.forEach(({ slotBytes, slotsPerBlock, pagesPerBlock }, index) => {
    assert.ok([1, 2, 4, 8].includes(pagesPerBlock) && slotsPerBlock <= 64);
    assert.ok(slotBytes > (BLOCK_TYPES[index - 1]?.slotBytes ?? 0));
    assert.ok(slotBytes * slotsPerBlock > 0.97 * pagesPerBlock * 4096);
  });
  t.equal(BLOCK_TYPES.length, 32);
});

for (const name of ['zblock', 'ztree']) {
  t.test(`${name} packs slots with no header, and reuses one freed in a full block`, async (t) => {
    const model = new ModelledPool(name);
    const handles = model.storeMany(10 * 64, 64);
    t.match(rowOf(model, 64), { partial: 0, full: 10, pages_used: 10 });
    const address = model.pool.locate(handles[100]);
    model.free(handles[100]);
    t.match(rowOf(model, 64), { partial: 1, full: 9 });
    t.equal(model.pool.locate(model.store(64)), address);
    t.match(rowOf(model, 64), { partial: 0, full: 10 });
  });
}

t.test(
  'zblock fills the block that last had a slot freed; ztree, the one with the lowest index',
  async (t) => {
    for (const [name, refilled] of [
      ['zblock', 30],
      ['ztree', 10],
    ]) {
      const model = new ModelledPool(name);
      const handles = model.storeMany(40, 1024);
      const address = model.pool.locate(handles[refilled]);
      for (const index of [20, 10, 30]) model.free(handles[index]);
      t.equal(model.pool.locate(model.store(1024)), address, name);
    }
  },
);

t.test('the block tree agrees with an array, and stays balanced', async (t) => {
  const arena = new PageArena();
  const records = new RecordTable(arena, NODE_WORDS);
  const tree = new BlockTree(arena, 0);
  const random = seededRandom(7);
  const byIndex = [];
  const withRoom = [];
  const add = () => {
    const record = records.allocate();
    tree.add(record);
    const index = [...byIndex, undefined].indexOf(undefined);
    assert.equal(tree.indexOf(record), index);
    [byIndex[index], withRoom[index]] = [record, true];
  };
  for (let count = 0; count < 1000; count++) add();
  for (let step = 0; step < 10_000; step++) {
    const index = random.below(byIndex.length);
    const record = byIndex[index];
    if (record === undefined) add();
    else if (random.chance(0.7)) tree.setHasRoom(record, (withRoom[index] = random.chance(0.05)));
    else {
      tree.remove(record);
      records.free(record);
      [byIndex[index], withRoom[index]] = [undefined, false];
    }
    assert.equal(tree.firstWithRoom(), byIndex[withRoom.indexOf(true)] ?? 0);
  }

  let reads;
  arena.word = (index) => {
    reads++;
    return PageArena.prototype.word.call(arena, index);
  };
  let mostReads = 0;
  byIndex.forEach((record, index) => {
    if (record === undefined) return;
    reads = 0;
    assert.equal(tree.find(index), record);
    mostReads = Math.max(mostReads, reads);
  });
  t.ok(mostReads > 0 && mostReads <= 3 * 20, 'three reads a level, and at most twice the least depth');
});
