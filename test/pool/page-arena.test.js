import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import t from 'tap';
import { libc } from '../../dist/linux/libc.js';
import { Region, fillMemory } from '../../dist/linux/memory.js';
import { poolNames } from '../../dist/pool/registry.js';
import { PageArena } from '../../dist/pool/page-arena.js';
import { seededRandom } from '../support/random.js';
import { ModelledPool } from './model.js';

const PAGE = 4096;
const MIB = 2 ** 20;
const mincore = libc.func('int mincore(uintptr_t, size_t, uint8_t *)');
const smallHostPages = libc.func('int getpagesize()')() === PAGE;

function isResident(address) {
  const flags = Buffer.alloc(1);
  return mincore(address - (address % PAGE), PAGE, flags) === 0 && (flags[0] & 1) === 1;
}

t.test('runs never overlap, and keep their bytes while others come and go', async (t) => {
  const arena = new PageArena();
  const random = seededRandom(1);
  const held = [];
  const wordOffsets = (pages) => Array.from({ length: pages }, (_, page) => page * PAGE + 4092);
  for (let step = 1; step <= 20_000; step++) {
    if (held.length === 0 || random.chance(step % 5000 < 2500 ? 0.7 : 0.3)) {
      const pages = random.between(1, 8);
      const run = arena.allocateRun(pages, step);
      for (const offset of wordOffsets(pages)) arena.setRunWord(run, offset, step);
      held.push({ run, pages, step });
    } else {
      const [gone] = held.splice(random.below(held.length), 1);
      for (const offset of wordOffsets(gone.pages)) assert.equal(arena.runWord(gone.run, offset), gone.step);
      const moved = arena.freeRun(gone.run);
      if (moved) held.find((other) => other.step === moved).run = gone.run;
    }
    if (random.chance(0.001)) arena.trim();
    assert.ok(arena.cachedBytes <= 4.5 * MIB);
  }
  t.equal(
    arena.heldPages,
    held.reduce((sum, { pages }) => sum + pages, 0),
  );
});

const skip = !smallHostPages && 'this host cannot give back 4 KiB at a time';
t.test('freed pages go back to the host: a few at trim, the rest at once', { skip }, async (t) => {
  const arena = new PageArena();
  const runs = Array.from({ length: 2000 }, () => arena.allocateRun(1));
  const addresses = runs.map((run) => arena.addressOf(run));
  for (const address of addresses) fillMemory(address, 1, PAGE);
  runs.forEach((run, index) => index % 10 !== 0 && arena.freeRun(run));
  t.ok(addresses.filter(isResident).length <= 200 + 128);
  arena.trim();
  t.same([addresses.filter(isResident).length, arena.cachedBytes], [200, 0]);
  arena.reset();
  t.equal(addresses.filter(isResident).length, 0);
});

t.test('a pool is destroyed a few MiB at a time', async (t) => {
  const { pool, arena } = new ModelledPool('zsmalloc');
  const handles = Array.from({ length: 50_000 }, (_, index) => pool.allocate(index % 4 ? PAGE : 3000));
  const addresses = handles.filter((_, index) => index % 64 === 1).map((handle) => pool.locate(handle));
  const residentBytes = () => addresses.filter(isResident).length * 48 * PAGE;
  for (const address of addresses) fillMemory(address, 1, PAGE);
  const steps = [residentBytes()];
  while (pool.destroySlice()) steps.push(residentBytes());
  t.ok(steps[0] > 128 * MIB, 'it spans segments');
  t.ok(steps.every((bytes, step) => step === 0 || steps[step - 1] - bytes < 5 * MIB));
  t.same([residentBytes(), pool.totalBytes, arena.cachedBytes], [0, 0, 0]);
});

t.test('a small pool keeps next to nothing in reserve', async (t) => {
  const { arena, pool } = new ModelledPool('zsmalloc');
  for (const sizeBytes of [100, 1000, 2000, PAGE]) pool.allocate(sizeBytes);
  t.equal(arena.cachedBytes, 0);
});

t.test('metadata is given back while the pool still holds objects', async (t) => {
  const model = new ModelledPool('zsmalloc');
  const metadataPages = () => model.pool.totalBytes / PAGE - model.classes().totals.pages_used;
  const handles = model.storeMany(20_000, 20);
  t.ok(metadataPages() > 20);
  for (const handle of handles.slice(10)) model.free(handle);
  t.equal(metadataPages(), 2);
});

t.test('every allocator works far past 4 GiB of objects and of metadata', async (t) => {
  // Pages that are neither prefaulted nor written cost nothing.
  const { populate } = Region.prototype;
  Region.prototype.populate = () => true;
  t.teardown(() => (Region.prototype.populate = populate));
  const arena = new PageArena();
  for (const pages of [1, 8]) {
    for (let count = 0; count < 2 ** 20 / pages; count++) arena.allocateRun(pages);
  }
  // This takes descriptors past 2^30, and so every kind of handle past 2^31.
  while (arena.allocateMetadataPage() < 2 ** 30);
  const { heldPages } = arena;
  t.ok(heldPages * PAGE >= 12 * 2 ** 30);
  for (const name of poolNames) {
    const model = new ModelledPool(name, 1, arena);
    model.storeMany(900);
    model.freeMany(300);
    model.compactFully();
    t.equal(model.checkAll(), 600, name);
    model.pool.shrink(Infinity, (handle) => !model.free(handle));
    t.equal(arena.heldPages, heldPages);
  }
  arena.reset();
});

t.test('running out of address space fails the allocation, not the process', async (t) => {
  const script = `
    import { execFileSync } from 'node:child_process';
    import { readFileSync } from 'node:fs';
    import { createPool } from '${new URL('../../dist/pool/registry.js', import.meta.url)}';
    const pool = createPool('zsmalloc');
    const kept = pool.allocate(4096);
    const { totalBytes } = pool;
    const mappedBytes = /VmSize:\\s*(\\d+)/.exec(readFileSync('/proc/self/status', 'utf8'))[1] * 1024;
    execFileSync('prlimit', ['--pid', process.pid, '--as=' + (mappedBytes + 2 ** 29)]);
    console.log(JSON.stringify([pool.allocate(3600), pool.totalBytes - totalBytes, pool.allocate(4096) > kept]));`;
  const output = execFileSync(process.execPath, ['--input-type=module', '--eval', script]);
  t.same(JSON.parse(output), [0, 0, true]);
});
