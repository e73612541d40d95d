import { PAGE_BYTES } from '../../../linux/memory.js';
import { DESCRIPTOR_WORDS } from '../../descriptors.js';
import { NONE, type PageArena } from '../../page-arena.js';
import { formatClassTable } from '../../pool.js';
import { RecordTable } from '../../records.js';
import { BasePool } from './base-pool.js';
import { type Block, MIN_GAP_BYTES, pageOf, TAG_BYTES } from './gap-lists.js';
import { PageHeap } from './page-heap.js';

/** What xvmalloc and vstore share: a heap of variable-size blocks that grows and shrinks by single pages. */
export abstract class GapPool extends BasePool {
  protected readonly heap: PageHeap;
  protected objectCount = 0;
  private readonly descriptors: RecordTable;
  private pageCount = 0;

  constructor(arena: PageArena) {
    // A larger object would leave no gap worth listing.
    super(arena, PAGE_BYTES - 2 * TAG_BYTES - MIN_GAP_BYTES + 1);
    this.descriptors = new RecordTable(arena, DESCRIPTOR_WORDS);
    this.heap = new PageHeap(arena);
  }

  describeClasses(): string {
    const counts = ['gaps', 'blocks', 'obj_used', 'pages_used'];
    return formatClassTable(['kind', 'size', ...counts], counts, [
      ...this.heap.gaps.census().map(({ minBytes, gaps }) => ({ kind: 'free', size: minBytes, gaps })),
      { kind: 'used', blocks: this.heap.usedBlocks, obj_used: this.objectCount, pages_used: this.pageCount },
      { kind: 'huge', obj_used: this.hugePages, pages_used: this.hugePages },
    ]);
  }

  /** The gap that fills a new page, or NONE. */
  protected grow(): Block {
    const page = this.runs.open(this.descriptors, 1);
    if (page === NONE) return NONE;
    this.pageCount++;
    return this.heap.addPage(page);
  }

  protected takeBlock(gap: Block, sizeBytes: number): void {
    this.heap.take(gap, sizeBytes);
    this.runs.markUsed(pageOf(gap));
  }

  /** During adoption: keeps a block, which may be any positive number, if it is a used one of such a size. */
  protected keepBlock(block: Block, minBytes: number, maxBytes: number): boolean {
    const { runs, descriptors } = this;
    const page = pageOf(block);
    if (runs.adoptablePages(descriptors, page) !== 1 || !this.heap.keep(block, minBytes, maxBytes))
      return false;
    if (descriptors.isKept(page)) return true;
    runs.keep(descriptors, page);
    this.pageCount++;
    return true;
  }

  protected finishAdoption(): void {
    this.descriptors.forEachKept((page) => this.heap.fillGaps(page));
    this.descriptors.finishAdoption();
    this.heap.finishAdoption();
  }

  protected freeBlock(block: Block): void {
    if (!this.heap.release(block)) return;
    this.pageCount--;
    this.runs.close(this.descriptors, pageOf(block));
  }
}
