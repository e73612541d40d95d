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
export class SpanTree<Span extends PageSpan> {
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
