// Stops the pool's work between two stores. Import it before anything of uzram.
import koffi from 'koffi';

const CRASH = Symbol('crash');
let onStore;

/** Calls `look` before each store that `work` makes. Its own stores do not count. */
export function beforeEachStore(look, work) {
  onStore = look;
  try {
    work();
  } finally {
    onStore = undefined;
  }
}

/** Runs `work` up to its store of this number, from 0. Returns whether it came that far. */
export function crashAtStore(number, work) {
  let storesLeft = number;
  try {
    beforeEachStore(() => {
      if (storesLeft-- === 0) throw CRASH;
    }, work);
    return false;
  } catch (error) {
    if (error !== CRASH) throw error;
    return true;
  }
}

const watched = (store) =>
  function (...values) {
    const look = onStore;
    onStore = undefined;
    look?.();
    onStore = look;
    return store.apply(this, values);
  };

// A copy is two stores, and may leave anything in its target between them.
const { load } = koffi;
koffi.load = (name) => {
  const library = load(name);
  const fill = watched(library.func('void memset(uintptr_t, int, size_t)'));
  const tornCopy = (copy) => (target, source, sizeBytes) => {
    if (onStore) fill(target, 0xee, sizeBytes);
    watched(copy)(target, source, sizeBytes);
  };
  return { func: (type) => (type.includes('memmove') ? tornCopy(library.func(type)) : library.func(type)) };
};

const { Region } = await import('../../dist/linux/memory.js');
const { PageArena } = await import('../../dist/pool/page-arena.js');
for (const [{ prototype }, names] of [
  [PageArena, ['setWord', 'setRunWord']],
  [Region, ['release']],
]) {
  for (const name of names) prototype[name] = watched(prototype[name]);
}
