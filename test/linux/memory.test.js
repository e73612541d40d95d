import t from 'tap';
import { MAX_REGION_BYTES, Region, compareMemory, copyMemory } from '../../dist/linux/memory.js';

t.test('release zeroes exactly its range, aligned or not', async (t) => {
  const region = new Region(5 * 4096);
  for (const [offset, length] of [
    [0, 4096],
    [10, 20],
    [4000, 9000],
    [4096, 5000],
  ]) {
    region.bytes.fill(1);
    region.release(offset, length);
    t.ok(region.bytes.equals(Buffer.alloc(region.sizeBytes, 1).fill(0, offset, offset + length)));
  }
});

t.test('the largest region is lazy, and usable after it is given back', async (t) => {
  const region = new Region(MAX_REGION_BYTES);
  const end = region.address + region.sizeBytes - 5;
  region.bytes.write('hello');
  copyMemory(end, region.address, 5);
  t.equal(compareMemory(end, region.address, 5), 0);
  t.equal(region.bytes[MAX_REGION_BYTES - 1], 'o'.charCodeAt(0));
  region.releaseAll();
  t.equal(region.bytes[MAX_REGION_BYTES - 1], 0);
  t.throws(() => new Region(MAX_REGION_BYTES + 1), RangeError);
});
