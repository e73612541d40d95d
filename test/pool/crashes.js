// Crashes one allocator over and over, and damages it. Throws at the first wrong result; prints what it did.
//   node test/pool/crashes.js ALLOCATOR SEED ROUNDS
import assert from 'node:assert/strict';
import { crashAtStore } from './crash-point.js';

const { hostPageBytes } = await import('../../dist/linux/memory.js');
const { StateFile } = await import('../../dist/linux/state-file.js');
const { PageArena } = await import('../../dist/pool/page-arena.js');
const { ModelledPool } = await import('./model.js');

const [name, seed, rounds] = [process.argv[2], Number(process.argv[3]), Number(process.argv[4])];
const file = StateFile.create();
const { state } = file;
const model = new ModelledPool(name, seed, new PageArena(state));
const { random } = model;
const counts = { crashes: 0, crashesInAdoption: 0, refused: 0 };

const parts = (folder) =>
  state
    .within(folder)
    .names()
    .map((number) => state.part(`${folder}/${number}`, 2 ** 27 * Number(folder.split('-')[1] ?? 1)));
const filledRanges = (folders) =>
  folders.flatMap(parts).flatMap((part) => part.filledRanges().map(([start, end]) => ({ part, start, end })));

/** Few sizes, so that objects share runs, and compaction has work. */
const someSize = () => random.pick([40, 300, 700, 1300, 2100, 3000, 4096]) - random.below(12);

const WORK = [
  () => Array.from({ length: 20 }, () => model.objects.size < 300 && model.store(someSize())),
  () => model.freeMany(Math.min(model.objects.size, 20)),
  () => model.compactFully(),
];

function assertAccounts() {
  assert.equal(model.classes().totals.obj_used, model.objects.size, 'the objects in `classes`');
  const heldBytes = filledRanges(state.names()).reduce((sum, { start, end }) => sum + end - start, 0);
  // A larger host page is only simulated, and may be filled in part.
  if (hostPageBytes === 4096) assert.equal(heldBytes, model.pool.totalBytes, 'what the file holds');
  else assert.ok(heldBytes <= model.pool.totalBytes);
}

function crashAndAdopt() {
  const work = random.pick(WORK);
  if (work === WORK[2] || model.objects.size < 50) {
    for (let count = 0; count < 80; count++) model.store(someSize());
    model.freeMany(model.objects.size >> 2);
  }
  counts.crashes += crashAtStore(random.below(random.pick([30, 300])), work);
  while (random.chance(0.3))
    counts.crashesInAdoption += crashAtStore(random.below(1500), () => model.adopt(state));
  assert.equal(model.adopt(state).length, model.objects.size, 'every live object is kept');
  model.checkAll();
  assertAccounts();
}

/** Damage that looks like real words is the hardest to notice. */
function strayWrite() {
  const placeIn = (folders) => {
    const { part, start, end } = random.pick(filledRanges(folders));
    const reach = random.pick([64, 512, end - start]);
    const page = start + 4096 * random.below((end - start - reach) / 4096);
    return [new Int32Array(part.buffer), (page + random.below(reach)) >> 2];
  };
  const folders = random.chance(0.6) ? ['metadata'] : state.names();
  const [words, at] = placeIn(folders);
  const [otherWords, otherAt] = placeIn(folders);
  const values = [0, -1, otherWords[otherAt], words[at] ^ (1 << random.below(32)), random.below(2 ** 32)];
  words.fill(random.pick(values), at, at + random.pick([1, 1, 1, 16]));
}

function falseClaim() {
  const [handle, sizeBytes] = random.pick(model.claims());
  const handles = [handle, handle + random.between(-40, 40), handle * 2, random.below(2 ** 40), -1, 0.5, NaN];
  return [random.pick(handles), random.pick([sizeBytes, sizeBytes, someSize(), 0, 5000])];
}

/** Whatever is accepted may have wrong bytes, but must behave as an object of its own from then on. */
function damageAndAdopt() {
  while (model.objects.size < 200) model.store(someSize());
  model.freeMany(60);
  const claims = model.claims();
  for (let count = random.below(10); count > 0; count--)
    claims.splice(random.below(claims.length), 0, falseClaim());
  for (let count = random.below(10); count > 0; count--) strayWrite();
  const kept = model.adopt(state, claims);
  counts.refused += claims.length - kept.length;
  for (const [handle] of model.claims()) model.forget(handle);
  for (const [handle, sizeBytes] of kept) model.fill(handle, sizeBytes);
  assert.equal(model.objects.size, kept.length, 'no handle is kept twice');
  model.arena.trim();
  assertAccounts();
  for (const work of WORK) work();
  model.checkAll();
}

for (let round = 0; round < rounds; round++) {
  crashAndAdopt();
  if (round % 4 === 0) damageAndAdopt();
}
model.freeMany();
assert.equal(model.pool.totalBytes, 0, 'nothing has leaked');
console.log(JSON.stringify(counts));
