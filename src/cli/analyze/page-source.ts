import { closeSync, fstatSync, openSync, readSync } from 'node:fs';
import { setTimeout } from 'node:timers/promises';
import { getSystemErrorMap } from 'node:util';
import { errnoCodeOf, messageOf } from '../../linux/errno.js';
import { seek, SEEK_CURRENT, SEEK_END, SEEK_SET } from '../../linux/files.js';
import { PAGE_BYTES, Region } from '../../linux/memory.js';

export const BATCH_PAGES = 256;

const STANDARD_INPUT = '-';
const EMPTY_PIPE_WAIT_MS = 5;
const GOLDEN_RATIO = (1 + Math.sqrt(5)) / 2;

/** A file, block device or pipe, read as batches of pages. A short last page is filled with zeros. */
export class PageSource {
  readonly name: string;
  readonly batch = new Region(BATCH_PAGES * PAGE_BYTES);
  /** Undefined for a pipe, and for whatever else cannot tell. */
  readonly sizeBytes: number | undefined;
  readBytes = 0;

  private readonly fd: number;
  private readonly startBytes: number = 0;
  private readonly maxPages: number;
  private readPages = 0;
  private ended = false;

  /** Reads `maxPages` at most: spread evenly if the size is known, and otherwise the first. */
  constructor(path: string, maxPages = Infinity) {
    this.name = path === STANDARD_INPUT ? 'standard input' : path;
    this.maxPages = maxPages;
    try {
      this.fd = path === STANDARD_INPUT ? 0 : openSync(path, 'r');
      const stats = fstatSync(this.fd);
      // Files in /proc claim to be empty.
      if (!stats.isBlockDevice() && !(stats.isFile() && stats.size > 0)) return;
      this.startBytes = seek(this.fd, 0, SEEK_CURRENT);
      const endBytes = seek(this.fd, 0, SEEK_END);
      if (endBytes >= 0) this.sizeBytes = Math.max(0, endBytes - this.startBytes);
      seek(this.fd, this.startBytes, SEEK_SET);
    } catch (error) {
      throw this.failure('open', error);
    }
  }

  /** How much will be read in all, if that is known. */
  get plannedBytes(): number | undefined {
    const plannedBytes = Math.min(this.sizeBytes ?? Infinity, this.maxPages * PAGE_BYTES);
    return Number.isFinite(plannedBytes) ? plannedBytes : undefined;
  }

  /** Once the last batch is read: whether the limit may have left pages out. */
  get isSample(): boolean {
    return this.readPages === this.maxPages && this.readBytes !== this.sizeBytes;
  }

  /** Fills `batch`, and returns its pages: zero at the end. */
  async nextBatch(): Promise<number> {
    const wantedPages = this.ended ? 0 : Math.min(BATCH_PAGES, this.maxPages - this.readPages);
    const stridePages = Math.ceil((this.sizeBytes ?? 0) / PAGE_BYTES) / this.maxPages;
    let pages = wantedPages;
    if (stridePages <= 1) {
      const gotBytes = await this.fill(0, wantedPages * PAGE_BYTES, null);
      this.ended = gotBytes < BATCH_PAGES * PAGE_BYTES;
      pages = Math.ceil(gotBytes / PAGE_BYTES);
    } else {
      for (let page = 0; page < wantedPages; page++) {
        const position = this.startBytes + samplePage(this.readPages + page, stridePages) * PAGE_BYTES;
        await this.fill(page * PAGE_BYTES, PAGE_BYTES, position);
      }
    }
    this.readPages += pages;
    return pages;
  }

  close(): void {
    if (this.fd !== 0) closeSync(this.fd);
  }

  /** Returns the bytes read: fewer than were asked for only at the end. */
  private async fill(offset: number, sizeBytes: number, position: number | null): Promise<number> {
    let doneBytes = 0;
    while (doneBytes < sizeBytes) {
      try {
        const from = position === null ? null : position + doneBytes;
        const gotBytes = readSync(this.fd, this.batch.bytes, offset + doneBytes, sizeBytes - doneBytes, from);
        if (gotBytes === 0) break;
        doneBytes += gotBytes;
      } catch (error) {
        // Whoever passed standard input on may have left it non-blocking.
        if (errnoCodeOf(error) !== 'EAGAIN') throw this.failure('read', error);
        await setTimeout(EMPTY_PIPE_WAIT_MS);
      }
    }
    this.batch.bytes.fill(0, offset + doneBytes, offset + sizeBytes);
    this.readBytes += doneBytes;
    return doneBytes;
  }

  private failure(action: string, error: unknown): Error {
    const cause = getSystemErrorMap().get((error as NodeJS.ErrnoException).errno ?? 0)?.[1];
    const reason = errnoCodeOf(error) === 'EISDIR' ? 'it is a directory' : (cause ?? messageOf(error));
    return new Error(`cannot ${action} ${this.name}: ${reason}`);
  }
}

/** One page of each stride, at a varying place, so that data with a period cannot fall in step. */
function samplePage(sample: number, stridePages: number): number {
  const first = Math.floor(sample * stridePages);
  const pages = Math.floor((sample + 1) * stridePages) - first;
  return first + Math.floor(((sample * GOLDEN_RATIO) % 1) * pages);
}
