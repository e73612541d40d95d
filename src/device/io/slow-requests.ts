import { type Address, PAGE_BYTES, copyMemory } from '../../linux/memory.js';
import { Pacer } from '../background/pacer.js';
import { type Operation, Outcome, type RangeOperation } from '../block-device.js';
import { BufferPool } from '../buffer-pool.js';
import type { PageStore } from '../page-store.js';
import { clearPages, mustZeroPart, zeroPage } from './clear-pages.js';
import { fetchPages } from './fetch-pages.js';
import { nextPieceBytes, pageAt, pageFrom } from './page-range.js';
import type { PageReader } from './page-reader.js';
import { NOT_SHARED, type PageWriter } from './page-writer.js';
import { Staging } from './staging.js';

const TRANSFER_PIECE_PAGES = 64;
const CLEAR_PIECE_PAGES = 512;

/** Serves the requests that take long or have to wait, a piece at a time. The caller holds their range lock. */
export class SlowRequests {
  // Apart, because a writer keeps its page while it waits for room, and reads must go on meanwhile.
  private readonly pagesForReads = new BufferPool(4, PAGE_BYTES);
  private readonly pagesForWrites = new BufferPool(4, PAGE_BYTES);

  constructor(
    private readonly store: PageStore,
    private readonly reader: PageReader,
    private readonly writer: PageWriter,
  ) {}

  serve(operation: Operation, offset: number, length: number, address: Address): Promise<Outcome> {
    if (operation === 'write') return this.write(offset, length, address);
    if (operation === 'read') {
      return this.inPieces(offset, length, TRANSFER_PIECE_PAGES, (at, bytes) =>
        this.readPiece(at, bytes, address + (at - offset)),
      );
    }
    return this.inPieces(offset, length, CLEAR_PIECE_PAGES, (at, bytes) =>
      this.clearPiece(operation, at, bytes),
    );
  }

  private nowMs(): number {
    return Math.floor(this.store.environment.clock.nowMs());
  }

  private async inPieces(
    offset: number,
    length: number,
    maxPages: number,
    servePiece: (offset: number, length: number) => Promise<Outcome>,
  ): Promise<Outcome> {
    const pacer = new Pacer(this.store.environment.clock, {}, () => 100);
    const end = offset + length;
    for (let at = offset; ; await pacer.pace()) {
      const bytes = nextPieceBytes(at, end, maxPages);
      const outcome = await servePiece(at, bytes);
      at += bytes;
      if (outcome !== Outcome.done || at === end) return outcome;
    }
  }

  private async readPiece(offset: number, length: number, target: Address): Promise<Outcome> {
    const { store } = this;
    const whole = length >= PAGE_BYTES;
    const pages = Array.from({ length: pageFrom(length) }, (_, item) => pageAt(offset) + item);
    const nowMs = this.nowMs();
    const promoted = pages.filter((index) => {
      const meta = store.slots.meta(index);
      return meta !== 0 && this.reader.noteRead(index, meta, whole, nowMs);
    });
    const fetched = whole
      ? await fetchPages(store, pages, target)
      : await this.pagesForReads.use(async (page) => {
          const intact = await fetchPages(store, pages, page);
          copyMemory(target, page + (offset % PAGE_BYTES), length);
          return intact;
        });
    if (!fetched) return Outcome.ioError;
    for (const index of promoted) this.writer.promote(index, target + (index - pages[0]) * PAGE_BYTES, nowMs);
    return Outcome.done;
  }

  private async write(offset: number, length: number, source: Address): Promise<Outcome> {
    const staging = new Staging(this.store, pageFrom(offset + length) - pageAt(offset));
    try {
      const outcome = await this.inPieces(offset, length, TRANSFER_PIECE_PAGES, (at, bytes) =>
        bytes < PAGE_BYTES
          ? this.stagePart(staging, at, bytes, source + (at - offset))
          : this.stageWhole(staging, pageAt(at), bytes / PAGE_BYTES, source + (at - offset)),
      );
      if (outcome === Outcome.done) staging.commit(this.nowMs());
      return outcome;
    } finally {
      staging.abandon();
    }
  }

  private stagePart(staging: Staging, offset: number, length: number, source: Address): Promise<Outcome> {
    return this.pagesForWrites.use(async (page) => {
      if (!(await fetchPages(this.store, [pageAt(offset)], page))) return this.writer.refuse('backingRead');
      copyMemory(page + (offset % PAGE_BYTES), source, length);
      return this.stageWhole(staging, pageAt(offset), 1, page);
    });
  }

  private async stageWhole(
    staging: Staging,
    firstPage: number,
    pages: number,
    source: Address,
  ): Promise<Outcome> {
    const { store } = this;
    for (let staged = 0, lastTry = false; ;) {
      staged += this.stageNow(staging, firstPage + staged, pages - staged, source + staged * PAGE_BYTES);
      const { steward } = store;
      if (staged === pages) return Outcome.done;
      if (lastTry || steward === undefined) return this.writer.refuse();
      if (await steward.waitForRoom()) continue;
      // Staged pages cannot be evicted. If they are what fills the pool, the write has to go in by parts.
      if (staging.count > 0 && steward.canSpill) staging.commit(this.nowMs());
      else lastTry = !steward.canMakeRoom;
    }
  }

  private stageNow(staging: Staging, firstPage: number, pages: number, source: Address): number {
    const { writer } = this;
    const { batch } = this.store.environment.threads;
    const helpers = writer.helpersFor(pages);
    if (helpers === 0) return writer.stage(staging, firstPage, pages, source, NOT_SHARED);
    try {
      writer.offer(source, pages);
      batch.start(helpers);
      return writer.stage(staging, firstPage, pages, source, 0);
    } finally {
      batch.finish();
    }
  }

  private async clearPiece(operation: RangeOperation, offset: number, length: number): Promise<Outcome> {
    if (length >= PAGE_BYTES) {
      clearPages(this.store, operation, pageAt(offset), pageAt(offset + length), this.nowMs());
    } else if (mustZeroPart(this.store, operation, pageAt(offset))) {
      return this.write(offset, length, zeroPage.address);
    }
    return Outcome.done;
  }
}
