// Crashes allocators, and damages them. Throws at the first wrong result; prints what it did to each.
//   node test/pool/crashes.js SEED ROUNDS ALLOCATOR...
import assert from 'node:assert/strict';
import { beforeEachStore, crashAtStore } from './crash-point.js';

const { StateFile } = await import('../../dist/linux/state-file.js');
const { PageArena } = await import('../../dist/pool/page-arena.js');
const { adoptPool } = await import('../../dist/pool/registry.js');
const { ModelledPool } = await import('./model.js');

const [seed, rounds, ...names] = process.argv.slice(2);

const partBytes = (name) => 2 ** 27 * Number(/runs-(\d)/.exec(name)?.[1] ?? 1);
const partNames = (state) => state.names().map((folder) => `${folder}/0`);
const filledRanges = (state, names = partNames(state)) =>
  names.flatMap((name) => {
    const part = state.part(name, partBytes(name));
    return part.filledRanges().map(([start, end]) => ({ name, part, start, end }));
  });

class Trial {
  counts = { stores: 0, moves: 0, crashes: 0, crashesInAdoption: 0, refused: 0 };
  state = StateFile.create().state;

  constructor(name) {
    this.model = new ModelledPool(name, Number(seed), new PageArena(this.state));
    this.random = this.model.random;
  }

  /** Few sizes, so that objects share runs. */
  someSize() {
    return this.random.pick([40, 300, 700, 1300, 2100, 3000, 4096]) - this.random.below(12);
  }

  storeSome(count) {
    for (let left = count; left > 0; left--) this.model.store(this.someSize());
  }

  /** Before every store of a short life, a copy of the memory must give all that is live. */
  adoptAtEveryStore() {
    const { model, state, counts } = this;
    const copy = StateFile.create().state;
    const adoptCopy = () => {
      for (const { name, part, start, end } of filledRanges(state))
        part.bytes.copy(copy.part(name, partBytes(name)).bytes, start, start, end);
      const adoption = adoptPool(model.name, new PageArena(copy));
      for (const [handle, sizeBytes] of model.claims()) assert.ok(adoption.keep(handle, sizeBytes), 'kept');
      adoption.finish();
      model.checkAll(adoption.pool);
      counts.stores++;
    };
    const free = (handle) => (model.forget(handle), model.pool.free(handle));
    const handles = [900, 4096, 700, 2040, 2040, 2040, 2040, 1700, 1100].map((size) => model.store(size));
    beforeEachStore(adoptCopy, () => {
      model.store(4096);
      model.store(1000);
      for (const index of [0, 1, 3, 5, 7]) free(handles[index]);
      model.store(3000);
      model.compactFully();
      counts.moves = model.pool.compactedPages;
      for (const [handle] of model.claims()) free(handle);
    });
  }

  /** Here the adopted pool works on, and so meets whatever a crash has left lying about. */
  crashAndAdopt() {
    const { model, random, state, counts } = this;
    if (random.chance(0.5)) model.compactFully();
    counts.crashes += crashAtStore(random.below(600), () => {
      this.storeSome(12);
      model.freeMany(model.objects.size >> 2);
      model.compactFully();
    });
    while (random.chance(0.4))
      counts.crashesInAdoption += crashAtStore(random.below(1200), () => model.adopt(state));
    assert.equal(model.adopt(state).length, model.objects.size, 'every live object is kept');
    model.checkAll();
    this.assertAccounts();
  }

  /** Whatever is accepted may have wrong bytes, but must behave as an object of its own from then on. */
  damageAndAdopt() {
    const { model, random } = this;
    this.storeSome(100 - model.objects.size);
    model.freeMany(30);
    const claims = model.claims();
    for (let count = random.below(10); count > 0; count--)
      claims.splice(random.below(claims.length), 0, this.falseClaim());
    for (let count = random.below(10); count > 0; count--) this.strayWrite();
    const kept = model.adopt(this.state, claims);
    this.counts.refused += claims.length - kept.length;
    for (const [handle] of model.claims()) model.forget(handle);
    for (const [handle, sizeBytes] of kept) model.fill(handle, sizeBytes);
    assert.equal(model.objects.size, kept.length, 'no handle is kept twice');
    this.assertAccounts();
    this.storeSome(20);
    model.freeMany(20);
    model.compactFully();
    model.checkAll();
  }

  assertAccounts() {
    const { model, state } = this;
    const [heading, ...rows] = model.pool.describeClasses().trimEnd().split('\n');
    const objects = rows.at(-1).slice(0, heading.indexOf('obj_used') + 'obj_used'.length);
    assert.equal(Number(objects.split(' ').at(-1)), model.objects.size, 'the objects in `classes`');
    model.arena.trim();
    const heldBytes = filledRanges(state).reduce((sum, { start, end }) => sum + end - start, 0);
    assert.ok(heldBytes <= model.pool.totalBytes, 'the file holds no more than the pool counts');
  }

  /** Damage that looks like real words is the hardest to notice. */
  strayWrite() {
    const { random, state } = this;
    const ranges = filledRanges(state, random.chance(0.6) ? ['metadata/0'] : undefined);
    const somePlace = () => {
      const { part, start, end } = random.pick(ranges);
      const reach = random.pick([64, 512, end - start]);
      const page = start + 4096 * random.below((end - start - reach) / 4096);
      return [new Int32Array(part.buffer), (page + random.below(reach)) >> 2];
    };
    const [[words, at], [otherWords, otherAt]] = [somePlace(), somePlace()];
    const flipped = words[at] ^ (1 << random.below(32));
    const value = random.pick([0, -1, -words[at], otherWords[otherAt], flipped, random.below(2 ** 32)]);
    words.fill(value, at, at + random.pick([1, 1, 1, 16]));
  }

  falseClaim() {
    const { random } = this;
    const [handle, sizeBytes] = random.pick(this.model.claims());
    const near = handle + random.between(-40, 40);
    return [
      random.pick([handle, near, near, handle * 2, random.below(2 ** 40), -1, 0.5, NaN]),
      random.pick([sizeBytes, sizeBytes, this.someSize(), 0, 5000]),
    ];
  }
}

const results = names.map((name) => {
  const trial = new Trial(name);
  trial.adoptAtEveryStore();
  for (let round = 0; round < rounds; round++) {
    if (round % 2 === 0) trial.damageAndAdopt();
    trial.crashAndAdopt();
  }
  trial.model.freeMany();
  assert.equal(trial.model.pool.totalBytes, 0, 'nothing has leaked');
  return [name, trial.counts];
});
console.log(JSON.stringify(Object.fromEntries(results)));
