import assert from 'node:assert/strict';
import t from 'tap';
import { Region, compareMemory } from '../../dist/linux/memory.js';
import { DEFAULT_POOL, createPool, poolNames } from '../../dist/pool/registry.js';
import { PageArena } from '../../dist/pool/page-arena.js';
import { ModelledPool } from './model.js';

const PAGE = 4096;

t.setTimeout(300_000);

const contract = {
  'holds every size from 1 to 4096, and no page once all is freed'(t, name) {
    const model = new ModelledPool(name);
    t.equal(model.pool.totalBytes, 0);
    for (let sizeBytes = 1; sizeBytes <= PAGE; sizeBytes++) model.store(sizeBytes);
    t.equal(model.checkAll(), PAGE);
    model.freeMany();
    t.equal(model.pool.totalBytes, 0);
    t.equal(model.pool.freeableBytes, 0);
    for (const sizeBytes of [0, -1, 4097, NaN]) t.throws(() => model.pool.allocate(sizeBytes), RangeError);
  },

  'keeps contents through seeded churn, compaction and shrinking'(t, name) {
    for (const seed of [1, 2, 3]) {
      const model = new ModelledPool(name, seed);
      const { random, pool } = model;
      for (let step = 0; step < 12_000; step++) {
        const growing = step % 4000 < 2500;
        if (model.objects.size === 0 || random.chance(growing ? 0.75 : 0.25)) model.store();
        else model.free();
        if (random.chance(0.01)) pool.compact(random.between(1, 40));
        if (random.chance(0.002)) model.arena.trim();
        if (random.chance(0.004)) pool.shrink(2, (handle) => random.chance(0.7) && !model.free(handle));
      }
      t.ok(model.checkAll() > 100);
      model.freeMany();
      t.equal(pool.totalBytes, 0);
    }
  },

  'locates an object where its bytes lie'(t, name) {
    const model = new ModelledPool(name);
    const copy = new Region(PAGE);
    const whole = model.storeMany(500).filter((handle) => model.pool.locate(handle) !== 0);
    for (const handle of whole) {
      const { sizeBytes } = model.objects.get(handle);
      model.pool.read(handle, copy.address, sizeBytes);
      assert.equal(compareMemory(copy.address, model.pool.locate(handle), sizeBytes), 0);
    }
    t.ok(whole.length > 200);
  },

  'changes nothing when memory runs out, at whichever step'(t, name) {
    const model = new ModelledPool(name);
    let refusals = 0;
    for (let step = 0; step < 1500; step++) {
      const sizeBytes = model.anySize();
      const { totalBytes, freeableBytes } = model.pool;
      const classes = step % 100 === 0 && model.pool.describeClasses();
      for (let allowed = 0; ; allowed++) {
        let left = allowed;
        model.arena.refuseAllocation = () => left-- <= 0;
        if (model.store(sizeBytes) !== 0) break;
        refusals++;
        assert.deepEqual([model.pool.totalBytes, model.pool.freeableBytes], [totalBytes, freeableBytes]);
        if (classes) assert.equal(model.pool.describeClasses(), classes);
      }
      if (step % 3 === 0) model.free();
    }
    t.ok(refusals > 50);
    model.arena.refuseAllocation = () => true;
    model.freeMany(500);
    model.compactFully();
    model.freeMany();
    t.equal(model.pool.totalBytes, 0, 'freeing and compacting need no memory');
  },

  'is the same size after an allocation is taken back'(t, name) {
    const model = new ModelledPool(name);
    let grew = 0;
    for (let step = 0; step < 3000; step++) {
      const { totalBytes } = model.pool;
      const handle = model.store();
      if (model.pool.totalBytes > totalBytes) grew++;
      model.free(handle);
      assert.equal(model.pool.totalBytes, totalBytes);
      model.store();
      if (step % 3 === 0) model.free();
    }
    t.ok(grew > 50);
  },

  'accounts for every page and object'(t, name) {
    const model = new ModelledPool(name);
    const held = { runs: 0, metadata: 0 };
    const count = (method, kind, pagesOf) => {
      model.arena[method] = (argument, ...rest) => {
        held[kind] += pagesOf(argument);
        return PageArena.prototype[method].call(model.arena, argument, ...rest);
      };
    };
    count('allocateRun', 'runs', (pages) => pages);
    count('freeRun', 'runs', (run) => -((run & 7) + 1));
    count('allocateMetadataPage', 'metadata', () => 1);
    count('freeMetadataPage', 'metadata', () => -1);
    for (const change of [
      () => model.storeMany(3000),
      () => model.freeMany(2000),
      () => model.compactFully(),
    ]) {
      change();
      t.equal(model.pool.totalBytes, (held.runs + held.metadata) * PAGE);
      t.match(model.classes().totals, { pages_used: held.runs, obj_used: model.objects.size });
      t.ok(held.runs * PAGE >= model.storedBytes);
    }
  },

  'gives a huge object one page and next to nothing more'(t, name) {
    const model = new ModelledPool(name);
    model.storeMany(1000, PAGE);
    model.storeMany(1000, model.pool.hugeSizeBytes);
    t.ok(model.pool.totalBytes >= 2000 * PAGE && model.pool.totalBytes <= 2000 * PAGE * 1.004);
  },

  'reports costs that cover the size and never fall as it grows'(t, name) {
    const pool = createPool(name);
    for (let size = 2; size <= PAGE; size++) {
      assert.ok(pool.costBytes(size) >= Math.max(size, pool.costBytes(size - 1)), `${size} bytes`);
    }
    t.equal(pool.costBytes(pool.hugeSizeBytes), PAGE);
    t.ok(pool.costBytes(500) < 600);
  },

  'compacts in slices, and gives back what it called freeable'(t, name) {
    const model = new ModelledPool(name);
    const { pool } = model;
    model.storeMany(6000);
    model.freeMany(4000);
    const { totalBytes, freeableBytes } = pool;
    const addresses = new Map([...model.objects.keys()].map((handle) => [handle, pool.locate(handle)]));
    t.equal(pool.compact(10), freeableBytes > 0);
    const moved = [...addresses].filter(([handle, address]) => pool.locate(handle) !== address);
    t.ok(moved.length <= 10 + 256, 'at most one more run of objects than was asked');
    model.compactFully();
    t.equal(totalBytes - pool.totalBytes, pool.compactedPages * PAGE);
    t.ok(pool.compactedPages * PAGE >= freeableBytes);
    t.same([pool.freeableBytes, pool.wantsCompaction, pool.compact(1)], [0, false, false]);
    t.equal(model.checkAll(), 2000);
  },

  'shrinks to nothing through the eviction callback'(t, name) {
    const model = new ModelledPool(name);
    model.storeMany(2000);
    const evict = (handle) => !model.free(handle);
    const { totalBytes } = model.pool;
    const freedPages = model.pool.shrink(20, evict);
    t.ok(freedPages >= 20 && freedPages <= 40, `${freedPages} pages for 20`);
    t.equal(model.pool.totalBytes, totalBytes - freedPages * PAGE);
    model.pool.shrink(Infinity, evict);
    t.same([model.objects.size, model.pool.totalBytes, model.pool.shrink(1, evict)], [0, 0, 0]);
  },

  'moves on to other victims when objects are kept, oldest first'(t, name) {
    const model = new ModelledPool(name);
    const handles = [...model.storeMany(600, 1000), ...model.storeMany(5, PAGE)];
    const offered = new Set();
    const keep = (handle) => !offered.add(handle);
    model.pool.shrink(1, keep);
    t.ok(
      offered.size > 0 && offered.size <= 40 && [...offered].every((handle) => handles.indexOf(handle) < 150),
    );
    for (let page = 0; page < model.pool.totalBytes / PAGE; page++)
      assert.equal(model.pool.shrink(1, keep), 0);
    t.same(offered, new Set(handles));
    t.equal(model.pool.shrink(Infinity, keep), 0, 'and ends after one round');
  },

  'never offers an object that an earlier eviction freed'(t, name) {
    const model = new ModelledPool(name);
    model.storeMany(300, 200);
    let offers = 0;
    model.pool.shrink(50, () => {
      offers++;
      model.freeMany();
      return true;
    });
    t.equal(offers, 1);
  },

  'stops growing when objects are freed at random and allocated again'(t, name) {
    const model = new ModelledPool(name);
    model.storeMany(3000);
    const overheadAfterRounds = (rounds) => {
      for (let round = 0; round < rounds; round++) {
        model.freeMany(1500);
        model.storeMany(1500);
      }
      return model.pool.totalBytes / model.storedBytes;
    };
    const settled = overheadAfterRounds(6);
    t.ok(overheadAfterRounds(18) < settled * 1.08);
  },

  'frees everything on destroy, and leaves the arena fit for another pool'(t, name) {
    const model = new ModelledPool(name);
    model.storeMany(500);
    model.pool.destroy();
    t.same([model.pool.totalBytes, model.arena.cachedBytes], [0, 0]);
    const next = createPool(name, model.arena);
    next.free(next.allocate(100));
    t.equal(next.totalBytes, 0);
  },
};

for (const name of poolNames) {
  for (const [promise, check] of Object.entries(contract)) {
    t.test(`${name} ${promise}`, async (t) => check(t, name));
  }
}

t.test('an unknown allocator is refused with the choices', async (t) => {
  t.ok(poolNames.includes(DEFAULT_POOL));
  t.throws(() => createPool('constructor'), { code: 'EINVAL', message: /"constructor".*zsmalloc/ });
});
