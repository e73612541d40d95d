import { pageAt, pageFrom } from './page-range.js';

interface Holder {
  readonly firstPage: number;
  readonly endPage: number;
  readonly changes: boolean;
  readonly finished: Promise<unknown>;
}

function conflicts(holder: Holder, firstPage: number, endPage: number, changes: boolean): boolean {
  return (changes || holder.changes) && holder.firstPage < endPage && firstPage < holder.endPage;
}

/** Keeps requests that share a page in arrival order while some of them wait. Reads may pass each other. */
export class RangeLocks {
  private readonly holders = new Set<Holder>();

  get count(): number {
    return this.holders.size;
  }

  /** Whether a new request would have to wait its turn. */
  blocks(offset: number, length: number, changes: boolean): boolean {
    if (this.holders.size === 0) return false;
    const firstPage = pageAt(offset);
    const endPage = pageFrom(offset + length);
    for (const holder of this.holders) if (conflicts(holder, firstPage, endPage, changes)) return true;
    return false;
  }

  /** Runs a job, which must not reject, after every earlier one that it conflicts with. */
  hold<Result>(
    offset: number,
    length: number,
    changes: boolean,
    job: () => Promise<Result>,
  ): Promise<Result> {
    const firstPage = pageAt(offset);
    const endPage = pageFrom(offset + length);
    const earlier = [...this.holders].filter((holder) => conflicts(holder, firstPage, endPage, changes));
    const finished = Promise.all(earlier.map((holder) => holder.finished))
      .then(job)
      .finally(() => this.holders.delete(holder));
    const holder: Holder = { firstPage, endPage, changes, finished };
    this.holders.add(holder);
    return finished;
  }

  async drain(): Promise<void> {
    await Promise.all([...this.holders].map((holder) => holder.finished));
  }
}
