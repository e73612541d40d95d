// A state whose every store a test can see, and copy as a crash would leave it. The product has no hook for this.
import { StateFile } from '../../dist/linux/state-file.js';
import { State } from '../../dist/linux/state.js';

/** For each watched buffer, what to call before a store. */
const listeners = new WeakMap();

function watch(array, listener) {
  const methods = {
    subarray: (...range) => watch(array.subarray(...range), listener),
    set(values, offset = 0) {
      for (let at = 0; at < values.length; at++) proxy[offset + at] = values[at];
    },
    fill(value, start = 0, end = array.length) {
      for (let at = start; at < end; at++) proxy[at] = value;
    },
  };
  const proxy = new Proxy(array, {
    get(_, key) {
      const value = array[key];
      return typeof value === 'function' ? (methods[key] ?? value.bind(array)) : value;
    },
    set(_, key, value) {
      listener();
      array[key] = value;
      return true;
    },
  });
  return proxy;
}

for (const name of ['Int32Array', 'Uint32Array', 'Float64Array', 'Uint16Array', 'Uint8Array']) {
  globalThis[name] = new Proxy(globalThis[name], {
    construct(Type, values, Subtype) {
      const array = Reflect.construct(Type, values, Subtype === globalThis[name] ? Type : Subtype);
      const listener = values[0] instanceof ArrayBuffer && listeners.get(values[0]);
      return listener ? watch(array, listener) : array;
    },
  });
}

// V8 answers each large new region with a full collection, so they are used again.
const file = StateFile.create();
const spareRegions = [];
let regionCount = 0;

function takeRegion(sizeBytes) {
  const at = spareRegions.findIndex((region) => region.sizeBytes === sizeBytes);
  if (at >= 0) return spareRegions.splice(at, 1)[0];
  const region = file.state.part(`region-${regionCount++}`, sizeBytes);
  const release = region.release.bind(region);
  region.release = (...range) => (listeners.get(region.buffer)?.(), release(...range));
  return region;
}

/** Real shared memory. With `onStore`, that is told the name before each store, release, note and removal. */
export class WatchedState {
  outlivesProcess = true;
  parts = new Map();
  notes = new Map();
  state = new State(this);
  #isWatched;

  /** `image` is what another one's `copy` gave. */
  constructor({ image, onStore } = {}) {
    this.#isWatched = onStore !== undefined;
    this.onStore = () => {};
    for (const { name, sizeBytes, ranges } of image?.parts ?? []) {
      const region = this.part(name, sizeBytes);
      for (const { start, bytes } of ranges) bytes.copy(region.bytes, start);
    }
    this.notes = new Map(image?.notes);
    this.onStore = onStore ?? this.onStore;
  }

  /** What the next daemon would find, were this one to die now. */
  copy() {
    const parts = [...this.parts].map(([name, region]) => ({
      name,
      sizeBytes: region.sizeBytes,
      ranges: region
        .filledRanges()
        .map(([start, end]) => ({ start, bytes: Buffer.from(region.bytes.subarray(start, end)) })),
    }));
    return { parts, notes: [...this.notes] };
  }

  /** The memory that the parts with such names hold. */
  heldBytes(pattern) {
    const ranges = [...this.parts].flatMap(([name, region]) =>
      pattern.test(name) ? region.filledRanges() : [],
    );
    return ranges.reduce((sum, [start, end]) => sum + end - start, 0);
  }

  dispose() {
    this.onStore = () => {};
    for (const name of this.names()) this.remove(name);
  }

  names() {
    return [...this.parts.keys(), ...this.notes.keys()];
  }

  has(name) {
    return this.parts.has(name) || this.notes.has(name);
  }

  part(name, sizeBytes) {
    if (this.parts.has(name)) return this.parts.get(name);
    this.onStore(name);
    const region = takeRegion(sizeBytes);
    if (this.#isWatched) listeners.set(region.buffer, () => this.onStore(name));
    this.parts.set(name, region);
    return region;
  }

  readNote(name) {
    return this.notes.has(name) ? Buffer.from(this.notes.get(name)) : undefined;
  }

  writeNote(name, bytes) {
    this.onStore(name);
    this.notes.set(name, Buffer.from(bytes));
  }

  remove(name) {
    if (!this.has(name)) return;
    this.onStore(name);
    const region = this.parts.get(name);
    this.parts.delete(name);
    this.notes.delete(name);
    if (!region) return;
    listeners.delete(region.buffer);
    region.release(0, region.sizeBytes);
    spareRegions.push(region);
  }
}
