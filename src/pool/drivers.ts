import { ErrnoError } from '../linux/errno.js';
import { Zblock } from './blocks/zblock.js';
import { Ztree } from './blocks/ztree.js';
import { Z3fold } from './buddies/z3fold.js';
import { Zbud } from './buddies/zbud.js';
import { Vstore } from './gaps/vstore.js';
import { Xvmalloc } from './gaps/xvmalloc.js';
import { PageArena } from './page-arena.js';
import type { Pool } from './pool.js';
import { Zsmalloc } from './zsmalloc/zsmalloc.js';

const drivers: Readonly<Record<string, new (arena: PageArena) => Pool>> = {
  zsmalloc: Zsmalloc,
  zbud: Zbud,
  z3fold: Z3fold,
  zblock: Zblock,
  ztree: Ztree,
  xvmalloc: Xvmalloc,
  vstore: Vstore,
};

export const poolNames: readonly string[] = Object.keys(drivers);

export const DEFAULT_POOL = 'zsmalloc';

/** The pool has the arena to itself until it is destroyed. */
export function createPool(name: string, arena = new PageArena()): Pool {
  if (!poolNames.includes(name)) {
    throw new ErrnoError('EINVAL', `unknown allocator "${name}"; choose from ${poolNames.join(', ')}`);
  }
  return new drivers[name](arena);
}
