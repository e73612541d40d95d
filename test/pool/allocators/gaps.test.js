import assert from 'node:assert/strict';
import t from 'tap';
import { TwoLevelBitmap } from '../../../dist/pool/allocators/common/two-level-bitmap.js';
import { seededRandom } from '../../support/random.js';
import { ModelledPool } from '../model.js';

const PAGE = 4096;

t.test('the two-level bitmap agrees with a set', async (t) => {
  const bitmap = new TwoLevelBitmap();
  t.same([bitmap.lowestFrom(0), bitmap.highest()], [-1, -1]);
  const random = seededRandom(3);
  const values = new Set();
  for (let step = 0; step < 5000; step++) {
    const adding = values.size < random.below(12) || values.size === 0;
    const value = adding ? random.pick([0, 31, 32, 1023, random.below(1024)]) : random.pick([...values]);
    for (const set of [values, bitmap]) set[adding ? 'add' : 'delete'](value);
    const from = random.below(1024);
    const sorted = [...values].sort((left, right) => left - right);
    assert.equal(bitmap.lowestFrom(from), sorted.find((each) => each >= from) ?? -1);
    assert.equal(bitmap.highest(), sorted.at(-1) ?? -1);
  }
});

t.test('xvmalloc packs with a 4-byte header, 4-byte alignment and 32 bytes at least', async (t) => {
  const model = new ModelledPool('xvmalloc');
  const offsets = [1, 33, 100, 50].map((sizeBytes) => model.pool.locate(model.store(sizeBytes)) % PAGE);
  t.same(offsets, [4, 40, 80, 184]);
});

t.test('xvmalloc takes the gap that fits best, and merges with both neighbours', async (t) => {
  const model = new ModelledPool('xvmalloc');
  const handles = [800, 400, 600, 400, 400, 1400].map((sizeBytes) => model.store(sizeBytes));
  const addresses = handles.map((handle) => model.pool.locate(handle));
  model.free(handles[0]);
  model.free(handles[2]);
  const snug = model.store(590);
  t.equal(model.pool.locate(snug), addresses[2]);
  model.free(snug);
  model.free(handles[1]);
  t.equal(model.pool.locate(model.store(1808)), addresses[0]);
  t.equal(model.classes().totals.pages_used, 1);
});

t.test('vstore fills gaps that xvmalloc must leave, with as few chunks as it can', async (t) => {
  const outcomes = ['xvmalloc', 'vstore'].map((name) => {
    const model = new ModelledPool(name);
    const handles = model.storeMany(16, 1016);
    for (const index of [0, 5, 6, 10, 15]) model.free(handles[index]);
    const handle = model.store(3000);
    model.check(handle);
    const { pages_used: pages, blocks } = model.classes().totals;
    return { pages, chunks: blocks - 11, located: model.pool.locate(handle) !== 0 };
  });
  t.same(outcomes, [
    { pages: 5, chunks: 1, located: true },
    { pages: 4, chunks: 2, located: false },
  ]);
});

t.test('vstore offers an object once, from any page that holds a part of it', async (t) => {
  const model = new ModelledPool('vstore');
  const small = model.storeMany(128, 56);
  small.forEach((handle, index) => index % 2 === 0 && model.free(handle));
  const scattered = model.store(3500);
  t.match(model.classes().totals, { pages_used: 2, blocks: 64 + 63 });
  for (const page of [1, 2]) {
    const offered = [];
    model.pool.shrink(1, (handle) => !offered.push(handle));
    t.equal(offered.filter((handle) => handle === scattered).length, 1, `page ${page}`);
  }
  t.equal(model.checkAll(), 65);
});
