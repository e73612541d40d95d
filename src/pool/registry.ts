import { ErrnoError } from '../linux/errno.js';
import { Vstore } from './allocators/vstore.js';
import { Xvmalloc } from './allocators/xvmalloc.js';
import { Z3fold } from './allocators/z3fold.js';
import { Zblock } from './allocators/zblock.js';
import { Zbud } from './allocators/zbud.js';
import { Zsmalloc } from './allocators/zsmalloc/zsmalloc.js';
import { Ztree } from './allocators/ztree.js';
import { PageArena } from './page-arena.js';
import type { Pool } from './pool.js';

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
