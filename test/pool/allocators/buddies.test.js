import t from 'tap';
import { ModelledPool } from '../model.js';

const PAGE = 4096;
const CHUNK = 64;
const chunkOf = (model, handle) => (model.pool.locate(handle) % PAGE) / CHUNK;
const pageOf = (model, handle) => Math.floor(model.pool.locate(handle) / PAGE);
const pagesUsed = (model) => model.classes().totals.pages_used;

t.test('zbud puts two objects in a page, one at each end, however small they are', async (t) => {
  const model = new ModelledPool('zbud');
  const [first, last, third] = [100, 129, 1].map((sizeBytes) => model.store(sizeBytes));
  t.same([chunkOf(model, first), chunkOf(model, last), chunkOf(model, third)], [1, 61, 1]);
  model.storeMany(97, 1);
  t.equal(pagesUsed(model), 50);
});

for (const name of ['zbud', 'z3fold']) {
  t.test(`${name} picks the page with the fewest free chunks that suffice`, async (t) => {
    const model = new ModelledPool(name);
    const [roomy, snug] = [40, 50, 60].map((chunks) => model.store(chunks * CHUNK));
    const listed = model.classes().rows.filter((row) => row.pages_used > 0);
    t.same(
      listed.map((row) => row.free_chunks),
      [3, 13, 23],
    );
    t.equal(pageOf(model, model.store(13 * CHUNK)), pageOf(model, snug));
    t.equal(pageOf(model, model.store(4 * CHUNK)), pageOf(model, roomy));
  });

  t.test(`${name} gives an object too large for a buddy a page with no header`, async (t) => {
    const model = new ModelledPool(name);
    t.same([chunkOf(model, model.store(62 * CHUNK)), chunkOf(model, model.store(62 * CHUNK + 1))], [1, 0]);
  });

  t.test(`${name} evicts the page that took an object longest ago`, async (t) => {
    const model = new ModelledPool(name);
    const [, second] = [40, 50, 60].map((chunks) => model.store(chunks * CHUNK));
    model.store(20 * CHUNK);
    const offered = [];
    model.pool.shrink(1, (handle) => !offered.push(handle));
    t.same(offered, [second]);
  });
}

t.test('z3fold puts a third object in the middle, and slides it to join the free space', async (t) => {
  const model = new ModelledPool('z3fold');
  const [first, last, middle] = model.storeMany(3, 10 * CHUNK);
  t.same([chunkOf(model, first), chunkOf(model, middle), chunkOf(model, last)], [1, 11, 54]);
  model.free(first);
  t.equal(chunkOf(model, middle), 44);
  const large = model.store(43 * CHUNK);
  t.equal(pagesUsed(model), 1);
  model.free(large);
  model.free(last);
  t.equal(chunkOf(model, middle), 1, 'left alone, it becomes the first');
  model.storeMany(2, 26 * CHUNK);
  t.same([pagesUsed(model), model.checkAll()], [1, 3]);
  model.store(1);
  t.equal(pagesUsed(model), 2);
});
