import type { Clock } from '../../linux/clock.js';
import { Turns } from '../pacer.js';
import { pageAt, pageFrom } from './page-range.js';

interface PageSpan {
  readonly firstPage: number;
  readonly endPage: number;
}

interface TreeNode<Span> {
  readonly span: Span;
  /** Random, and above every rank beneath it, which keeps the tree shallow whatever clients send. */
  readonly rank: number;
  left: Tree<Span>;
  right: Tree<Span>;
}

type Tree<Span> = TreeNode<Span> | undefined;

/** The spans that start before a page, and the rest. */
function split<Span extends PageSpan>(tree: Tree<Span>, page: number): [Tree<Span>, Tree<Span>] {
  if (tree === undefined) return [undefined, undefined];
  const before = tree.span.firstPage < page;
  const halves = split(before ? tree.right : tree.left, page);
  if (before) tree.right = halves[0];
  else tree.left = halves[1];
  halves[before ? 0 : 1] = tree;
  return halves;
}

function join<Span>(left: Tree<Span>, right: Tree<Span>): Tree<Span> {
  if (left === undefined || right === undefined) return left ?? right;
  if (left.rank > right.rank) {
    left.right = join(left.right, right);
    return left;
  }
  right.left = join(left, right.left);
  return right;
}

/** Spans of pages that do not overlap, in order: a treap. */
class SpanTree<Span extends PageSpan> {
  private root: Tree<Span> = undefined;

  /** The lowest span with a page from `firstPage` up to `endPage`. Makes no garbage. */
  firstIn(firstPage: number, endPage: number): Span | undefined {
    let found: Span | undefined;
    for (let node = this.root; node !== undefined;) {
      const reaches = node.span.endPage > firstPage;
      if (reaches) found = node.span;
      node = reaches ? node.left : node.right;
    }
    return found && Math.max(found.firstPage, firstPage) < endPage ? found : undefined;
  }

  add(span: Span): void {
    const [before, after] = split(this.root, span.firstPage);
    this.root = join(join(before, { span, rank: Math.random(), left: undefined, right: undefined }), after);
  }

  remove(span: Span): void {
    const [before, rest] = split(this.root, span.firstPage);
    this.root = join(before, split(rest, span.firstPage + 1)[1]);
  }
}

/** A request, from its arrival to its end. */
class Holder {
  /** Where it is or was the last in line. */
  readonly spans: Span[] = [];
  readonly followers: Holder[] = [];
  awaited = 0;

  constructor(readonly start: () => void) {}

  follow(earlier: Holder | undefined): void {
    if (earlier === undefined || earlier.followers.at(-1) === this) return;
    earlier.followers.push(this);
    this.awaited++;
  }
}

/** Pages with the same end of the line: the latest change, and the reads that came after it. */
interface Span {
  readonly firstPage: number;
  endPage: number;
  writer: Holder | undefined;
  readers: Set<Holder> | undefined;
}

/**
 * Keeps requests that share a page in arrival order while some of them wait. Reads may pass each other.
 * A request follows only the last in line for its pages, so the cost of one does not grow with the queue.
 */
export class RangeLocks {
  count = 0;
  private readonly spans = new SpanTree<Span>();
  private readonly starts: Turns;
  private readonly awaitingDrain: (() => void)[] = [];

  constructor(clock: Clock) {
    this.starts = new Turns(clock);
  }

  /** Whether a new request would have to wait its turn. */
  blocks(offset: number, length: number, changes: boolean): boolean {
    if (this.count === 0) return false;
    const endPage = pageFrom(offset + length);
    let span = this.spans.firstIn(pageAt(offset), endPage);
    while (span && !changes && !span.writer) span = this.spans.firstIn(span.endPage, endPage);
    return span !== undefined;
  }

  /** Runs a job after every earlier one that it conflicts with. */
  async hold<Result>(
    offset: number,
    length: number,
    changes: boolean,
    job: () => Promise<Result>,
  ): Promise<Result> {
    const firstPage = pageAt(offset);
    const endPage = pageFrom(offset + length);
    let start = (): void => undefined;
    const started = new Promise<void>((resolve) => (start = resolve));
    const holder = new Holder(start);
    this.count++;
    this.cutAt(firstPage);
    this.cutAt(endPage);
    if (changes) this.queueChange(holder, firstPage, endPage);
    else this.queueRead(holder, firstPage, endPage);
    if (holder.awaited === 0) start();
    await started;
    try {
      return await job();
    } finally {
      this.release(holder);
    }
  }

  /** Resolves when nothing is held. */
  async drain(): Promise<void> {
    if (this.count > 0) await new Promise<void>((resolve) => this.awaitingDrain.push(resolve));
  }

  private queueChange(holder: Holder, firstPage: number, endPage: number): void {
    for (let span; (span = this.spans.firstIn(firstPage, endPage));) {
      holder.follow(span.writer);
      for (const reader of span.readers ?? []) holder.follow(reader);
      this.remove(span);
    }
    this.add({ firstPage, endPage, writer: holder, readers: undefined });
  }

  private queueRead(holder: Holder, firstPage: number, endPage: number): void {
    for (let page = firstPage; page < endPage;) {
      let span = this.spans.firstIn(page, endPage);
      if (span?.firstPage !== page) {
        span = {
          firstPage: page,
          endPage: span?.firstPage ?? endPage,
          writer: undefined,
          readers: undefined,
        };
        this.add(span);
      }
      holder.follow(span.writer);
      (span.readers ??= new Set()).add(holder);
      holder.spans.push(span);
      page = span.endPage;
    }
  }

  private release(holder: Holder): void {
    for (const span of holder.spans) {
      if (span.writer === holder) span.writer = undefined;
      else if (!span.readers?.delete(holder)) continue;
      if (!span.writer && !span.readers?.size) this.remove(span);
    }
    for (const follower of holder.followers) if (--follower.awaited === 0) this.starts.add(follower.start);
    if (--this.count === 0) for (const resolve of this.awaitingDrain.splice(0)) resolve();
  }

  private cutAt(page: number): void {
    const span = this.spans.firstIn(page, page + 1);
    if (span === undefined || span.firstPage === page) return;
    const { endPage, writer, readers } = span;
    span.endPage = page;
    this.add({ firstPage: page, endPage, writer, readers: readers && new Set(readers) });
  }

  private add(span: Span): void {
    this.spans.add(span);
    span.writer?.spans.push(span);
    for (const reader of span.readers ?? []) reader.spans.push(span);
  }

  private remove(span: Span): void {
    this.spans.remove(span);
    span.writer = span.readers = undefined;
  }
}
