// Fills each allocator, frees most objects at random, checks the rest, and prints what memory is left.
import { libc } from '../../dist/linux/libc.js';
import { Region, hostPageBytes } from '../../dist/linux/memory.js';
import { poolNames } from '../../dist/pool/registry.js';
import { ModelledPool } from './model.js';

const mincore = libc.func('int mincore(uintptr_t, size_t, uint8_t *)');

/** A simulated page counts in full if any of the real ones in it is resident. */
function residentBytesOf({ address, sizeBytes }) {
  const flags = Buffer.alloc(Math.ceil(sizeBytes / 4096));
  mincore(address, sizeBytes, flags);
  const pages = new Set();
  flags.forEach((flag, index) => flag & 1 && pages.add(Math.floor((index * 4096) / hostPageBytes)));
  return pages.size * hostPageBytes;
}

const tail = new Region(hostPageBytes + 4096);
tail.bytes.fill(1);
tail.release(0, tail.sizeBytes);
const results = { regionTailBytes: residentBytesOf(tail) };

// The arena prefaults whatever it hands out, which shows where its regions are.
const regions = new Set();
const { populate } = Region.prototype;
Region.prototype.populate = function (...range) {
  regions.add(this);
  return populate.apply(this, range);
};

for (const name of poolNames) {
  regions.clear();
  const model = new ModelledPool(name);
  const residentBytes = () => {
    model.arena.trim();
    return [...regions].reduce((sum, region) => sum + residentBytesOf(region), 0);
  };
  for (const count of [20_000, 4000]) {
    model.storeMany(count);
    model.freeMany(model.objects.size - 2000);
  }
  model.compactFully();
  model.checkAll();
  results[name] = { totalBytes: model.pool.totalBytes, residentBytes: residentBytes() };
  model.freeMany();
  results[name].residentWhenEmptyBytes = residentBytes();
}
console.log(JSON.stringify(results));
