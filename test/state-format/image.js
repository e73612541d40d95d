// An image is a daemon's state file and backing stores, with what that daemon would answer: JSON, under Brotli.
import { createHash } from 'node:crypto';
import { fstatSync, ftruncateSync, readFileSync, readSync, writeFileSync, writeSync } from 'node:fs';
import { brotliCompressSync, brotliDecompressSync } from 'node:zlib';
import { CompressionThreads } from '../../dist/codec/threads/compression-threads.js';
import { findFile } from '../../dist/control/control-file.js';
import { createRegistry } from '../../dist/daemon/devices.js';
import { filledRangesOf } from '../../dist/linux/memory.js';

export const saveImage = (path, image) => writeFileSync(path, brotliCompressSync(JSON.stringify(image)));
export const loadImage = (path) => JSON.parse(brotliDecompressSync(readFileSync(path)));

export const digestOf = (page) => createHash('sha256').update(page).digest('hex').slice(0, 16);

export function packFile(fd) {
  const sizeBytes = fstatSync(fd).size;
  const stretches = filledRangesOf({ fd, offset: 0 }, sizeBytes).map(([start, end]) => {
    const bytes = Buffer.alloc(end - start);
    readSync(fd, bytes, 0, bytes.length, start);
    return [start, bytes.toString('hex')];
  });
  return { sizeBytes, stretches };
}

export function unpackFile(fd, { sizeBytes, stretches }) {
  ftruncateSync(fd, sizeBytes);
  for (const [start, hex] of stretches) writeSync(fd, hex, start, 'hex');
}

/** The devices of a daemon, without the rest of it. */
export async function openRegistry(state, onFault) {
  const threads = await CompressionThreads.start(1, onFault);
  const registry = createRegistry(threads, onFault, undefined, state);
  async function close() {
    for (const { device } of registry.list()) await device.reset();
    await threads.stop();
  }
  return { registry, close };
}

/** An attribute's text, less what may differ between releases and hosts. */
export function readAttribute(registry, path) {
  const text = [...findFile(registry, path).read()].join('').trim();
  // The choices on offer.
  if (text.includes('[')) return text.match(/#\d|\[.*?\]/g).join(' ');
  // Access times.
  if (path.endsWith('block_state')) return text.replace(/^ *(\d+) +\S+ +/gm, '$1 ');
  const columns = text.split(/\s+/);
  // mem_used_total and mem_used_max, which count host pages.
  return (path.endsWith('mm_stat') ? columns.filter((_, at) => at !== 2 && at !== 4) : columns).join(' ');
}
