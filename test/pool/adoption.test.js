import { execFileSync } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import t from 'tap';
import { Region } from '../../dist/linux/memory.js';
import { State } from '../../dist/linux/state.js';
import { PageArena } from '../../dist/pool/page-arena.js';
import { adoptPool, poolNames } from '../../dist/pool/registry.js';
import { ModelledPool } from './model.js';

const pathOf = (name) => fileURLToPath(new URL(name, import.meta.url));

function modelIn(name) {
  const state = State.private();
  return { state, model: new ModelledPool(name, 1, new PageArena(state)) };
}

for (const name of poolNames) {
  for (const hostPageBytes of [4096, 65536]) {
    t.test(
      `${name} survives crashes and stray writes, with host pages of ${hostPageBytes} bytes`,
      async (t) => {
        const rounds = name === 'zsmalloc' ? 200 : 60;
        const script = [
          '--import',
          pathOf('../support/host-pages.js'),
          pathOf('crashes.js'),
          name,
          1,
          rounds,
        ];
        const env = { ...process.env, UZRAM_TEST_HOST_PAGE_BYTES: hostPageBytes };
        const counts = JSON.parse(execFileSync(process.execPath, script, { env }));
        for (const [kind, count] of Object.entries(counts)) t.ok(count > 10, `${count} ${kind}`);
      },
    );
  }

  t.test(`${name} is the same after an adoption`, async (t) => {
    const { state, model } = modelIn(name);
    model.storeMany(3000);
    model.freeMany(1500);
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

t.test('memory that the host refuses fails the allocation, before it is touched', async (t) => {
  const { model } = modelIn('zsmalloc');
  const { populate } = Region.prototype;
  Region.prototype.populate = () => false;
  const refused = model.store(1000);
  Region.prototype.populate = populate;
  t.same([refused, model.pool.totalBytes, model.arena.cachedBytes], [0, 0, 0]);
  t.not(model.store(1000), 0);
});
