import { execFileSync } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import t from 'tap';
import { fillMemory, Region } from '../../dist/linux/memory.js';
import { State } from '../../dist/linux/state.js';
import { PageArena } from '../../dist/pool/page-arena.js';
import { adoptPool, poolNames } from '../../dist/pool/registry.js';
import { ModelledPool } from './model.js';

const pathOf = (name) => fileURLToPath(new URL(name, import.meta.url));

function modelIn(name) {
  const state = State.private();
  return { state, model: new ModelledPool(name, 1, new PageArena(state)) };
}

for (const [hostPageBytes, names] of [
  [4096, poolNames],
  [65536, ['zsmalloc']],
]) {
  t.test(
    `crashes lose nothing and stray writes break nothing, with host pages of ${hostPageBytes}`,
    async (t) => {
      const script = ['--import', pathOf('../support/host-pages.js'), pathOf('crashes.js'), 1, 50, ...names];
      const env = { ...process.env, UZRAM_TEST_HOST_PAGE_BYTES: hostPageBytes };
      const results = JSON.parse(execFileSync(process.execPath, script, { env }));
      t.ok(results.zsmalloc.moves > 0, 'compaction had work');
      for (const name of names) {
        const { stores, crashes, crashesInAdoption, refused } = results[name];
        t.ok(
          Math.min(stores, crashes, crashesInAdoption, refused) > 5,
          `${name}: ${JSON.stringify(results[name])}`,
        );
      }
    },
  );
}

for (const name of poolNames) {
  t.test(`${name} is the same after an adoption`, async (t) => {
    const { state, model } = modelIn(name);
    model.storeMany(1500);
    model.freeMany(700);
    const describe = ({ pool }) => [pool.describeClasses(), pool.totalBytes, pool.freeableBytes];
    const before = describe(model);
    model.adopt(state);
    t.same(describe(model), before);
    model.pool.shrink(Infinity, (handle) => !model.free(handle));
    t.equal(model.pool.totalBytes, 0, 'every run is in line for writeback');
  });

  t.test(`${name} refuses a second claim and a wrong size, and reads what it has kept at once`, async (t) => {
    const { state, model } = modelIn(name);
    const [small, huge] = [model.store(500), model.store(4096)];
    const adoption = adoptPool(name, new PageArena(state));
    model.pool = adoption.pool;
    t.same(
      [adoption.keep(small, 900), adoption.keep(small, 4096), adoption.keep(huge, 500)],
      [false, false, false],
    );
    t.same([adoption.keep(huge, 4096), adoption.keep(huge, 4096)], [true, false]);
    model.check(huge);
  });
}

t.test('a pool of several segments is adopted, and leaves no part behind', async (t) => {
  const { state, model } = modelIn('zsmalloc');
  // Pages that are neither prefaulted nor written cost nothing.
  const { populate } = Region.prototype;
  Region.prototype.populate = () => true;
  t.teardown(() => (Region.prototype.populate = populate));
  for (let count = 0; count < 70_000; count++) model.pool.allocate(4096);
  model.storeMany(10, 4096);
  t.equal(model.adopt(state).length, 10);
  t.equal(model.checkAll(), 10);
  t.equal(model.arena.heldPages, 11);
  model.pool.destroy();
  t.same(state.names(), []);
});

t.test('zsmalloc adopts without touching an object, and leaves its headers to compaction', async (t) => {
  const { state, model } = modelIn('zsmalloc');
  const handles = model.storeMany(2000, 1000);
  model.freeMany(5);
  for (const handle of handles)
    if (model.objects.has(handle)) fillMemory(model.pool.locate(handle) - 4, 0x55, 4);
  const headers = t.capture(PageArena.prototype, 'runWord', PageArena.prototype.runWord);
  t.equal(model.adopt(state).length, 1995, 'not even a damaged header loses one');
  t.equal(headers().length, 0);
  headers.restore();
  t.equal(model.pool.wantsCompaction, true);
  model.compactFully();
  t.equal(model.pool.wantsCompaction, false);
  model.freeMany(1000);
  model.compactFully();
  t.equal(model.checkAll(), 995);
});

t.test('ztree does not take a block that had leaked for the later one with its index', async (t) => {
  const { state, model } = modelIn('ztree');
  model.store(100);
  for (const sizeBytes of [300, 2000]) model.pool.allocate(sizeBytes);
  model.adopt(state);
  model.store(2000);
  t.equal(model.adopt(state).length, 2);
  t.equal(model.checkAll(), 2);
});

t.test('memory that the host refuses fails the allocation, before it is touched', async (t) => {
  const { model } = modelIn('zsmalloc');
  const { populate } = Region.prototype;
  Region.prototype.populate = () => false;
  const refused = model.store(1000);
  Region.prototype.populate = populate;
  t.same([refused, model.pool.totalBytes, model.arena.cachedBytes], [0, 0, 0]);
  t.not(model.store(1000), 0);
});
