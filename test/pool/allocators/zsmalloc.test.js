import assert from 'node:assert/strict';
import t from 'tap';
import { SIZE_CLASSES } from '../../../dist/pool/allocators/zsmalloc/size-classes.js';
import { ModelledPool } from '../model.js';

const PAGE = 4096;
const rowOf = (model, size) => model.classes().rows.find((row) => row.size === size);

t.test("the classes are the kernel's for chains of 8 pages", async (t) => {
  const { rows } = new ModelledPool('zsmalloc').classes();
  const shapes = rows.map((row) => [row.class, row.size, row.pages_per_zspage]);
  t.equal(rows.length, 119);
  t.same(shapes[0], [0, 32, 1]);
  t.same(shapes.slice(-3), [
    [222, 3584, 7],
    [225, 3632, 8],
    [254, 4096, 1],
  ]);
  t.equal(new ModelledPool('zsmalloc').pool.hugeSizeBytes, 3625);
  t.ok(
    SIZE_CLASSES.every(({ slotsPerZspage }) => slotsPerZspage <= 256),
    "a slot's number fits a byte",
  );
});

t.test('objects cross page boundaries, nine to a chain of eight pages', async (t) => {
  const model = new ModelledPool('zsmalloc');
  const addresses = model.storeMany(9, 3624).map((handle) => model.pool.locate(handle));
  t.equal(addresses.filter((address) => (address % PAGE) + 3624 > PAGE).length, 7);
  t.match(rowOf(model, 3632), { '100%': 1, obj_allocated: 9, obj_used: 9, pages_used: 8 });
});

t.test('zspages are listed by fullness, and the fullest with room is filled first', async (t) => {
  const model = new ModelledPool('zsmalloc');
  const handles = model.storeMany(3 * 16, 250);
  for (const handle of [...handles.slice(16, 18), ...handles.slice(0, 15), ...handles.slice(32, 40)]) {
    model.free(handle);
  }
  t.match(rowOf(model, 256), { '10%': 1, '60%': 1, '90%': 1, '100%': 0, obj_used: 23, freeable: 1 });
  model.storeMany(2, 250);
  t.match(rowOf(model, 256), { '10%': 1, '60%': 1, '90%': 0, '100%': 1 });
  const fullerAddresses = handles.slice(18, 32).concat(handles.slice(40)).map(model.pool.locate, model.pool);
  t.equal(model.pool.compact(1), false, 'one move empties the emptiest');
  t.same(handles.slice(18, 32).concat(handles.slice(40)).map(model.pool.locate, model.pool), fullerAddresses);
  t.equal(model.pool.compactedPages, 1);
});

t.test(
  'compaction leaves the remainder of a class in one short chain, which works like any other',
  async (t) => {
    const model = new ModelledPool('zsmalloc');
    const handles = model.storeMany(18, 3600);
    for (const handle of handles.slice(1, 17)) model.free(handle);
    model.compactFully();
    t.match(rowOf(model, 3632), { obj_allocated: 2, obj_used: 2, pages_used: 2 });
    for (let round = 0; round < 30; round++) {
      model.storeMany(40, 3600);
      model.freeMany(30);
      model.compactFully();
      const { obj_allocated: slots, pages_used: pages } = rowOf(model, 3632);
      assert.equal(slots, pages + Math.floor(pages / 8), 'never a second short chain');
    }
    t.equal(model.checkAll(), 302);
  },
);

t.test('compaction ends in slices of one object', async (t) => {
  const model = new ModelledPool('zsmalloc');
  model.storeMany(4000);
  model.freeMany(2500);
  let slices = 1;
  while (model.pool.compact(1)) slices++;
  t.ok(slices > 100 && slices < 1500, `${slices} slices`);
  t.equal(model.checkAll(), 1500);
});

t.test('it asks for compaction when a mebibyte and a sixteenth are freeable', async (t) => {
  const model = new ModelledPool('zsmalloc');
  const handles = model.storeMany(8000, 1020);
  const freeOnePerZspage = (from, to) => {
    for (let zspage = from; zspage < to; zspage++) model.free(handles[zspage * 4]);
  };
  freeOnePerZspage(0, 1023);
  t.same([model.pool.freeableBytes, model.pool.wantsCompaction], [255 * PAGE, false]);
  freeOnePerZspage(1023, 1024);
  t.equal(model.pool.wantsCompaction, true);
  model.storeMany(3000, PAGE);
  t.equal(model.pool.wantsCompaction, false);
});

t.test('handles and descriptors take under seven bytes an object', async (t) => {
  const model = new ModelledPool('zsmalloc');
  model.storeMany(20_000, 700);
  t.ok((model.pool.totalBytes - model.classes().totals.pages_used * PAGE) / 20_000 < 7);
});
