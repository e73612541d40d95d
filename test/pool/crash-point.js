// Ends the pool's work, as a crash would, at a chosen store. Import it before anything of uzram.
import koffi from 'koffi';

const CRASH = Symbol('crash');
let storesLeft = Infinity;

/** Runs `work` up to its store of this number, from 0. Returns whether it came that far. */
export function crashAtStore(number, work) {
  storesLeft = number;
  try {
    work();
    return false;
  } catch (error) {
    if (error !== CRASH) throw error;
    return true;
  } finally {
    storesLeft = Infinity;
  }
}

const counted = (store) =>
  function (...values) {
    if (storesLeft-- === 0) throw CRASH;
    return store.apply(this, values);
  };

// A copy is two stores, and may leave anything in its target between them.
const { load } = koffi;
koffi.load = (name) => {
  const library = load(name);
  const fill = counted(library.func('void memset(uintptr_t, int, size_t)'));
  const tornCopy = (copy) => (target, source, sizeBytes) => {
    if (storesLeft === 1) fill(target, 0xee, sizeBytes);
    else fill(target, 0, 0);
    counted(copy)(target, source, sizeBytes);
  };
  return { func: (type) => (type.includes('memmove') ? tornCopy(library.func(type)) : library.func(type)) };
};

const { Region } = await import('../../dist/linux/memory.js');
const { PageArena } = await import('../../dist/pool/page-arena.js');
for (const [{ prototype }, names] of [
  [PageArena, ['setWord', 'setRunWord']],
  [Region, ['release']],
]) {
  for (const name of names) prototype[name] = counted(prototype[name]);
}
