// The kernel's zones of memory. Each has its own part of vm.min_free_kbytes, and its own free pages.

import { openSync } from 'node:fs';
import { join } from 'node:path';
import { pread } from './free-memory.js';
import { readKernelFile } from './kernel-files.js';
import { hostPageBytes, Region } from './memory.js';

export interface Zone {
  readonly name: string;
  readonly managedBytes: number;
  /** The free memory that it keeps from allocations that could have used a higher zone. */
  readonly protectedBytes: number;
}

/** A smaller zone is soon swapped out, so the daemon never depends on it for long. */
const MIN_LASTING_BYTES = 256 * 2 ** 20;
const LISTING_BYTES = 4096;
const [NEWLINE, SPACE, ZERO] = Buffer.from('\n 0');
/** "Node 0, zone DMA" */
const WORDS_BEFORE_COUNTS = 4;

/** Those that have memory, in the kernel's order. */
export function readZones(root = '/'): Zone[] {
  const text = readKernelFile(join(root, 'proc/zoneinfo')) ?? '';
  const found = text.matchAll(/zone +(\w+)[^]*?present +(\d+)\s+managed +(\d+)[^]*?protection: \((.*)\)/g);
  return [...found]
    .filter(([, , present]) => present !== '0')
    .map(([, name, , managed, protection]) => ({
      name,
      managedBytes: Number(managed) * hostPageBytes,
      protectedBytes:
        Math.min(Number(managed), Math.max(...protection.split(',').map(Number))) * hostPageBytes,
    }));
}

/** Each zone's part of vm.min_free_kbytes. The kernel leaves movable zones out. */
export function watermarkShares(zones: readonly Zone[]): number[] {
  const sizes = zones.map(({ name, managedBytes }) => (name === 'Movable' ? 0 : managedBytes));
  const totalBytes = sizes.reduce((sum, bytes) => sum + bytes, 0);
  return sizes.map((bytes) => bytes / totalBytes);
}

/**
 * The part of vm.min_free_kbytes that is sure to stay free while the host swaps. The kernel can swap from one zone for
 * gigabytes on end. Programs take all that this frees, while the compressed copies drain the zones that come before it.
 */
export function lastingShare(zones: readonly Zone[]): number {
  const lasting = zones.filter(
    ({ name, managedBytes, protectedBytes }) =>
      name !== 'Movable' && managedBytes - protectedBytes >= MIN_LASTING_BYTES,
  );
  // With one node, none comes before its highest.
  const isOneNode = new Set(lasting.map(({ name }) => name)).size === lasting.length;
  const shares = watermarkShares(lasting);
  return Math.min(1, ...(isOneNode ? shares.slice(0, -1) : shares));
}

/** Each zone's free pages, from /proc/buddyinfo. It allocates nothing, and so works when there is no memory left. */
export class ZoneFreePages {
  private readonly text = new Region(LISTING_BYTES);
  private readonly fd: number;

  constructor(root = '/') {
    this.fd = openSync(join(root, 'proc/buddyinfo'), 'r');
    // The kernel gives an open file its buffer at the first read.
    this.countMissing([]);
  }

  /** How many pages the zones lack to their marks, together. Zero if the zones are no longer those of the marks. */
  countMissing(markPages: readonly number[]): number {
    const { address, bytes } = this.text;
    const length = pread(this.fd, address, LISTING_BYTES, 0);
    let missingPages = 0;
    let zone = 0;
    for (let at = 0; at < length; at++, zone++) {
      let freePages = 0;
      for (let order = -WORDS_BEFORE_COUNTS; at < length && bytes[at] !== NEWLINE; order++) {
        let blocks = 0;
        for (; at < length && bytes[at] > SPACE; at++)
          if (order >= 0) blocks = blocks * 10 + bytes[at] - ZERO;
        if (order >= 0) freePages += blocks * 2 ** order;
        while (at < length && bytes[at] !== NEWLINE && bytes[at] <= SPACE) at++;
      }
      if (zone < markPages.length) missingPages += Math.max(0, markPages[zone] - freePages);
    }
    return zone === markPages.length ? missingPages : 0;
  }
}
