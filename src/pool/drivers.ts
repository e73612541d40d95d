import { ErrnoError } from '../linux/errno.js';
import { PageArena } from './page-arena.js';
import type { Pool } from './pool.js';
import { Zsmalloc } from './zsmalloc/zsmalloc.js';

const drivers: Readonly<Record<string, new (arena: PageArena) => Pool>> = {
  zsmalloc: Zsmalloc,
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
