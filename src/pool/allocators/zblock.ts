import type { Descriptor } from '../descriptors.js';
import type { PageArena } from '../page-arena.js';
import { LINK_WORDS, RecordLists } from '../records.js';
import { BLOCK_TYPES, BLOCK_WORDS, BlockPool } from './common/block-pool.js';

/** Blocks on a partial and a full list for each slot size. A handle leads straight to its block. */
export class Zblock extends BlockPool {
  private readonly partial: RecordLists;
  private readonly full: RecordLists;

  constructor(arena: PageArena) {
    super(arena, LINK_WORDS);
    this.partial = new RecordLists(arena, BLOCK_WORDS, BLOCK_TYPES.length);
    this.full = new RecordLists(arena, BLOCK_WORDS, BLOCK_TYPES.length);
  }

  protected blockWithRoom(type: number): Descriptor {
    return this.partial.first(type);
  }

  protected addBlock(type: number, block: Descriptor): void {
    this.partial.addFirst(type, block);
  }

  protected removeBlock(type: number, block: Descriptor): void {
    this.partial.remove(type, block);
  }

  protected setFull(type: number, block: Descriptor, isFull: boolean): void {
    (isFull ? this.partial : this.full).remove(type, block);
    (isFull ? this.full : this.partial).addFirst(type, block);
  }

  protected keyOf(_type: number, block: Descriptor): number {
    return block;
  }

  protected blockOf(key: number): Descriptor {
    return key;
  }

  protected findBlock(key: number): number {
    return key;
  }

  protected restoreBlock(type: number, block: Descriptor): void {
    this.addBlock(type, block);
  }
}
