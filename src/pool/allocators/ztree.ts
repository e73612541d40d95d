import type { Descriptor } from '../descriptors.js';
import { NONE, PAGE_WORDS, type PageArena, type WordIndex } from '../page-arena.js';
import type { PoolAdoption } from '../pool.js';
import { BLOCK_TYPES, BLOCK_WORDS, BlockPool, type BlockType } from './common/block-pool.js';

/** Where a tree's fields start in a record, or NONE. */
type Node = WordIndex;

const LEFT = 0;
const RIGHT = 1;
const INDEX = 2;
const SUBTREE_NODES = 3;
const FLAGS = 4;
export const NODE_WORDS = 5;

const HAS_ROOM = 1;
const SUBTREE_HAS_ROOM = 2;

// Hirai and Yamamoto's parameters for weight-balanced trees.
const MAX_WEIGHT_RATIO = 3;
const SINGLE_ROTATION_RATIO = 2;

/**
 * A weight-balanced search tree of records by index. The weights also lead to the lowest unused index,
 * and a flag on each subtree to the first record with room, so that every operation is logarithmic.
 */
export class BlockTree {
  private readonly arena: PageArena;
  private readonly nodeField: number;
  private root: Node = NONE;

  /** `nodeField` is where each record keeps its NODE_WORDS. */
  constructor(arena: PageArena, nodeField: number) {
    this.arena = arena;
    this.nodeField = nodeField;
  }

  indexOf(record: WordIndex): number {
    return this.arena.word(record + this.nodeField + INDEX);
  }

  /** The index must be in use. */
  find(index: number): WordIndex {
    let node = this.root;
    while (this.arena.word(node + INDEX) !== index) node = this.child(node, this.sideFor(node, index));
    return node - this.nodeField;
  }

  firstWithRoom(): WordIndex {
    if (!this.subtreeHasRoom(this.root)) return NONE;
    let node = this.root;
    for (;;) {
      if (this.subtreeHasRoom(this.child(node, LEFT))) node = this.child(node, LEFT);
      else if (this.arena.word(node + FLAGS) & HAS_ROOM) return node - this.nodeField;
      else node = this.child(node, RIGHT);
    }
  }

  /** Adds a record that has room, under an index that is not in use. */
  add(record: WordIndex, index = this.lowestUnusedIndex()): void {
    const node = record + this.nodeField;
    this.arena.setWord(node + INDEX, index);
    this.arena.setWord(node + LEFT, NONE);
    this.arena.setWord(node + RIGHT, NONE);
    this.arena.setWord(node + FLAGS, HAS_ROOM);
    this.root = this.addBelow(this.root, node, index);
  }

  remove(record: WordIndex): void {
    this.root = this.removeBelow(this.root, this.indexOf(record));
  }

  setHasRoom(record: WordIndex, hasRoom: boolean): void {
    this.arena.setWord(record + this.nodeField + FLAGS, hasRoom ? HAS_ROOM : 0);
    this.refreshPath(this.root, this.indexOf(record));
  }

  private lowestUnusedIndex(): number {
    // Every index below this one is in use, and lies left of the subtree.
    let lowestIndex = 0;
    for (let node = this.root; node !== NONE;) {
      const index = this.arena.word(node + INDEX);
      const side = this.nodesIn(this.child(node, LEFT)) < index - lowestIndex ? LEFT : RIGHT;
      if (side === RIGHT) lowestIndex = index + 1;
      node = this.child(node, side);
    }
    return lowestIndex;
  }

  private addBelow(node: Node, added: Node, index: number): Node {
    if (node === NONE) return this.refresh(added);
    const side = this.sideFor(node, index);
    this.arena.setWord(node + side, this.addBelow(this.child(node, side), added, index));
    return this.rebalance(node);
  }

  private removeBelow(node: Node, index: number): Node {
    if (this.arena.word(node + INDEX) !== index) {
      const side = this.sideFor(node, index);
      this.arena.setWord(node + side, this.removeBelow(this.child(node, side), index));
      return this.rebalance(node);
    }
    const left = this.child(node, LEFT);
    const right = this.child(node, RIGHT);
    if (left === NONE || right === NONE) return left || right;
    let successor = right;
    while (this.child(successor, LEFT) !== NONE) successor = this.child(successor, LEFT);
    this.arena.setWord(successor + RIGHT, this.removeBelow(right, this.arena.word(successor + INDEX)));
    this.arena.setWord(successor + LEFT, left);
    return this.rebalance(successor);
  }

  private refreshPath(node: Node, index: number): void {
    if (this.arena.word(node + INDEX) !== index)
      this.refreshPath(this.child(node, this.sideFor(node, index)), index);
    this.refresh(node);
  }

  /** Returns the subtree's new root. */
  private rebalance(node: Node): Node {
    const heavy = this.weightOf(node, LEFT) > this.weightOf(node, RIGHT) ? LEFT : RIGHT;
    const light = 1 - heavy;
    if (this.weightOf(node, heavy) <= MAX_WEIGHT_RATIO * this.weightOf(node, light))
      return this.refresh(node);
    const child = this.child(node, heavy);
    if (this.weightOf(child, light) >= SINGLE_ROTATION_RATIO * this.weightOf(child, heavy)) {
      this.arena.setWord(node + heavy, this.raiseChild(child, light));
    }
    return this.raiseChild(node, heavy);
  }

  private raiseChild(node: Node, side: number): Node {
    const child = this.child(node, side);
    this.arena.setWord(node + side, this.child(child, 1 - side));
    this.arena.setWord(child + 1 - side, this.refresh(node));
    return this.refresh(child);
  }

  /** Works a node's summary out from its children's. */
  private refresh(node: Node): Node {
    const left = this.child(node, LEFT);
    const right = this.child(node, RIGHT);
    const own = this.arena.word(node + FLAGS) & HAS_ROOM;
    const anyRoom = own !== 0 || this.subtreeHasRoom(left) || this.subtreeHasRoom(right);
    this.arena.setWord(node + FLAGS, anyRoom ? own | SUBTREE_HAS_ROOM : own);
    this.arena.setWord(node + SUBTREE_NODES, this.nodesIn(left) + 1 + this.nodesIn(right));
    return node;
  }

  private child(node: Node, side: number): Node {
    return this.arena.word(node + side);
  }

  private sideFor(node: Node, index: number): number {
    return index < this.arena.word(node + INDEX) ? LEFT : RIGHT;
  }

  private nodesIn(node: Node): number {
    return node === NONE ? 0 : this.arena.word(node + SUBTREE_NODES);
  }

  private weightOf(node: Node, side: number): number {
    return this.nodesIn(this.child(node, side)) + 1;
  }

  private subtreeHasRoom(node: Node): boolean {
    return node !== NONE && (this.arena.word(node + FLAGS) & SUBTREE_HAS_ROOM) !== 0;
  }
}

const TYPE_COUNT = BLOCK_TYPES.length;

/** A handle does not say where its block is, so adoption searches the metadata for this word of a descriptor. */
const MARK = BLOCK_WORDS + NODE_WORDS;
const markFor = (block: Descriptor): number => block ^ 0x5a000000;

/** Blocks in a balanced tree for each slot size. A handle holds the type, the block's index and the slot. */
export class Ztree extends BlockPool {
  private readonly trees: readonly BlockTree[];
  /** During adoption: the blocks that were in a tree. */
  private readonly markedBlocks: Descriptor[] = [];
  private readonly blocksByKey = new Map<number, Descriptor>();

  constructor(arena: PageArena) {
    super(arena, NODE_WORDS + 1);
    this.trees = BLOCK_TYPES.map(() => new BlockTree(arena, BLOCK_WORDS));
  }

  override adopt(): PoolAdoption {
    const adoption = super.adopt();
    for (let page = PAGE_WORDS; page < this.arena.adoptedWords; page += PAGE_WORDS) {
      this.descriptors.forEachPlace(page, (block) => {
        if (this.arena.word(block + MARK) !== markFor(block)) return;
        this.markedBlocks.push(block);
        const type = this.typeOf(block) as BlockType | undefined;
        if (type) this.blocksByKey.set(this.keyOf(type.index, block), block);
      });
    }
    return adoption;
  }

  protected override finishAdoption(): void {
    const { descriptors } = this;
    for (const block of this.markedBlocks.splice(0)) {
      if (descriptors.isKept(block & -PAGE_WORDS) && !descriptors.isKept(block))
        this.arena.setWord(block + MARK, 0);
    }
    this.blocksByKey.clear();
    super.finishAdoption();
  }

  protected findBlock(key: number): number {
    return key < TYPE_COUNT ? NONE : (this.blocksByKey.get(key) ?? NONE);
  }

  protected restoreBlock(type: number, block: Descriptor): void {
    this.trees[type].add(block, this.trees[type].indexOf(block));
  }

  protected blockWithRoom(type: number): Descriptor {
    return this.trees[type].firstWithRoom();
  }

  protected addBlock(type: number, block: Descriptor): void {
    this.trees[type].add(block);
    this.arena.setWord(block + MARK, markFor(block));
  }

  protected removeBlock(type: number, block: Descriptor): void {
    this.arena.setWord(block + MARK, 0);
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
