import type { Address } from '../linux/memory.js';

/** Names one object until it is freed, wherever the pool moves it: a positive integer below 2^53. */
export type Handle = number;

export const NO_HANDLE: Handle = 0;

/** Asked to give up one object. Returns true once it has freed the handle, or false to keep the object. */
export type WriteBack = (handle: Handle) => boolean;

/** zpool: what a device needs of an allocator. One thread owns a pool. */
export interface Pool {
  /** A page that compresses to this many bytes or more takes a whole page anyway, and is stored raw. */
  readonly hugeSizeBytes: number;
  /** Arena pages held, plus the allocator's metadata, in whole pages of the host. Zero when empty. Constant time. */
  readonly totalBytes: number;
  /** About what a full compaction would give back; zero for designs that cannot move objects. */
  readonly freeableBytes: number;
  /** Whether the owner should run `compact` unasked: much is freeable, or an adoption left it work. Constant time. */
  readonly wantsCompaction: boolean;
  /** Pages that compaction has given back since the pool was made. */
  readonly compactedPages: number;

  /** Room for 1 to 4096 bytes; NO_HANDLE, with nothing changed, when memory runs out. */
  allocate(sizeBytes: number): Handle;
  /** Fills an object. `sizeBytes` is the size that it was allocated with, here and in `read`. */
  write(handle: Handle, source: Address, sizeBytes: number): void;
  read(handle: Handle, target: Address, sizeBytes: number): void;
  /** Where the object lies, until the next allocate, free, compact or shrink; 0 if it is in pieces. */
  locate(handle: Handle): Address;
  free(handle: Handle): void;

  /** The pool space that an object of this size takes, for judging whether a smaller copy gains anything. */
  costBytes(sizeBytes: number): number;
  /** Moves about `maxObjects` objects at most. Returns true while more is left to do. */
  compact(maxObjects: number): boolean;
  /**
   * Picks victim pages, about `pages` of them, and offers each of their objects to `writeBack`.
   * Returns the pages freed. Victims that were kept go to the back of the line.
   */
  shrink(pages: number, writeBack: WriteBack): number;
  /** The text of the `classes` attribute. */
  describeClasses(): string;
  /** Frees every object at once. The pool is of no further use. */
  destroy(): void;
  /** `destroy` for a large pool, in steps that each take well under a millisecond. Returns true while more is left. */
  destroySlice(): boolean;
}

/**
 * Takes over the pool that an earlier process left, however that ended. What the pool's user says is live
 * is the truth: all lists and counts are rebuilt from it. A crash in the middle does no harm.
 */
export interface PoolAdoption {
  /** Until `finish`, it can only read and locate what has been kept. */
  readonly pool: Pool;
  /**
   * Call once for each live object, with any numbers at all. False means that there is no such object, or that
   * it overlaps one that was kept: the handle must not be used again. Whether the bytes are right is not checked.
   */
  keep(handle: Handle, sizeBytes: number): boolean;
  /** Frees all else. */
  finish(): void;
}

/** A row's cells, by column. A cell that is left out stays blank. */
export type ClassRow = Readonly<Record<string, number | string>>;

/** The text of `classes`: a heading, the rows, and the totals of the `summed` columns. */
export function formatClassTable(
  columns: readonly string[],
  summed: readonly string[],
  rows: readonly ClassRow[],
): string {
  const totals: Record<string, number | string> = { [columns[0]]: 'Total' };
  for (const column of summed) totals[column] = rows.reduce((sum, row) => sum + Number(row[column] ?? 0), 0);
  const lines = [columns, ...[...rows, totals].map((row) => columns.map((name) => String(row[name] ?? '')))];
  const widths = columns.map((_, index) => Math.max(...lines.map((cells) => cells[index].length)));
  const align = (cells: readonly string[]): string =>
    cells.map((cell, index) => cell.padStart(widths[index])).join(' ');
  return lines.map((cells) => `${align(cells).trimEnd()}\n`).join('');
}
