import assert from 'node:assert/strict';
import { Region } from '../../dist/linux/memory.js';
import { adoptPool, createPool } from '../../dist/pool/registry.js';
import { PageArena } from '../../dist/pool/page-arena.js';
import { seededRandom } from '../support/random.js';

const NOISE_BYTES = 65536;

/** A pool beside a plain record of what it should hold. Each object is a different slice of noise. */
export class ModelledPool {
  objects = new Map();
  storedBytes = 0;
  #handles = [];
  #noise = new Region(NOISE_BYTES + 4096);
  #readBack = new Region(8192);

  constructor(name, seed = 1, arena = new PageArena()) {
    this.name = name;
    this.random = seededRandom(seed);
    this.arena = arena;
    this.pool = createPool(name, this.arena);
    this.random.bytes(this.#noise.sizeBytes).copy(this.#noise.bytes);
  }

  /** Mostly small, as compressed pages are, with some whole pages. */
  anySize() {
    const { random } = this;
    return random.chance(0.03) ? 4096 : random.between(1, random.pick([100, 1200, 1200, 2400, 4096]));
  }

  store(sizeBytes = this.anySize()) {
    const handle = this.pool.allocate(sizeBytes);
    if (handle === 0) return 0;
    assert.ok(Number.isSafeInteger(handle) && handle > 0 && !this.objects.has(handle), `handle ${handle}`);
    this.fill(handle, sizeBytes);
    return handle;
  }

  fill(handle, sizeBytes) {
    const offset = this.random.below(NOISE_BYTES);
    this.pool.write(handle, this.#noise.address + offset, sizeBytes);
    this.objects.set(handle, { sizeBytes, offset, position: this.#handles.push(handle) - 1 });
    this.storedBytes += sizeBytes;
  }

  storeMany(count, sizeBytes) {
    return Array.from({ length: count }, () => this.store(sizeBytes));
  }

  check(handle, pool = this.pool) {
    const { sizeBytes, offset } = this.objects.get(handle);
    const { address, bytes } = this.#readBack;
    bytes[sizeBytes] = 0x5a;
    pool.read(handle, address, sizeBytes);
    assert.equal(bytes.compare(this.#noise.bytes, offset, offset + sizeBytes, 0, sizeBytes), 0, 'contents');
    assert.equal(bytes[sizeBytes], 0x5a, 'read past the end');
  }

  /** Returns how many objects were checked. */
  checkAll(pool) {
    for (const handle of this.#handles) this.check(handle, pool);
    return this.#handles.length;
  }

  free(handle = this.random.pick(this.#handles)) {
    this.check(handle);
    this.forget(handle);
    this.pool.free(handle);
  }

  /** As a slot does before its object is freed. */
  forget(handle) {
    const { sizeBytes, position } = this.objects.get(handle);
    const last = this.#handles.pop();
    if (last !== handle) this.objects.get((this.#handles[position] = last)).position = position;
    this.objects.delete(handle);
    this.storedBytes -= sizeBytes;
  }

  freeMany(count = this.objects.size) {
    for (let index = 0; index < count; index++) this.free();
  }

  /**
   * Goes on with a new pool on the old one's state. `claims` are the [handle, size] pairs to keep.
   * Returns those that were accepted.
   */
  adopt(state, claims = this.claims()) {
    this.arena = new PageArena(state);
    const adoption = adoptPool(this.name, this.arena);
    const kept = claims.filter(([handle, sizeBytes]) => adoption.keep(handle, sizeBytes));
    adoption.finish();
    this.pool = adoption.pool;
    return kept;
  }

  claims() {
    return this.#handles.map((handle) => [handle, this.objects.get(handle).sizeBytes]);
  }

  compactFully() {
    while (this.pool.compact(64));
  }

  /** The `classes` table: its rows as objects, and its totals. */
  classes() {
    const [heading, ...lines] = this.pool.describeClasses().trimEnd().split('\n');
    const columns = [...heading.matchAll(/\s*(\S+)/g)];
    const rows = lines.map((line) =>
      Object.fromEntries(columns.map((at) => [at[1], Number(line.slice(at.index, at.index + at[0].length))])),
    );
    return { rows: rows.slice(0, -1), totals: rows.at(-1) };
  }
}
