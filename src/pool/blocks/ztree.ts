import type { Descriptor } from '../descriptors.js';
import type { PageArena } from '../page-arena.js';
import { BLOCK_WORDS, BlockPool } from './block-pool.js';
import { BlockTree, NODE_WORDS } from './block-tree.js';
import { BLOCK_TYPES } from './block-types.js';

const TYPE_COUNT = BLOCK_TYPES.length;

/** Blocks in a balanced tree for each slot size. A handle holds the type, the block's index and the slot. */
export class Ztree extends BlockPool {
  private readonly trees: readonly BlockTree[];

  constructor(arena: PageArena) {
    super(arena, NODE_WORDS);
    this.trees = BLOCK_TYPES.map(() => new BlockTree(arena, BLOCK_WORDS));
  }

  protected blockWithRoom(type: number): Descriptor {
    return this.trees[type].firstWithRoom();
  }

  protected addBlock(type: number, block: Descriptor): void {
    this.trees[type].add(block);
  }

  protected removeBlock(type: number, block: Descriptor): void {
    this.trees[type].remove(block);
  }

  protected setFull(type: number, block: Descriptor, isFull: boolean): void {
    this.trees[type].setHasRoom(block, !isFull);
  }

  protected keyOf(type: number, block: Descriptor): number {
    return (this.trees[type].indexOf(block) + 1) * TYPE_COUNT + type;
  }

  protected blockOf(key: number): Descriptor {
    return this.trees[key % TYPE_COUNT].find(Math.floor(key / TYPE_COUNT) - 1);
  }
}
