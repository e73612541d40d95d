import { ErrnoError } from '../linux/errno.js';
import type { BasePool } from './allocators/common/base-pool.js';
import { Vstore } from './allocators/vstore.js';
import { Xvmalloc } from './allocators/xvmalloc.js';
import { Z3fold } from './allocators/z3fold.js';
import { Zblock } from './allocators/zblock.js';
import { Zbud } from './allocators/zbud.js';
import { Zsmalloc } from './allocators/zsmalloc/zsmalloc.js';
import { Ztree } from './allocators/ztree.js';
import { PageArena } from './page-arena.js';
import type { Pool, PoolAdoption } from './pool.js';

const drivers: Readonly<Record<string, new (arena: PageArena) => BasePool>> = {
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
  return construct(name, arena);
}

/** `arena` is a new one, on the state that a pool of this name has left. */
export function adoptPool(name: string, arena: PageArena): PoolAdoption {
  return construct(name, arena).adopt();
}

function construct(name: string, arena: PageArena): BasePool {
  if (!poolNames.includes(name)) {
    throw new ErrnoError('EINVAL', `unknown allocator "${name}"; choose from ${poolNames.join(', ')}`);
  }
  return new drivers[name](arena);
}
