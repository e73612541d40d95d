import t from 'tap';
import { MAX_INPUT_BYTES, outputBoundBytes } from '../../dist/codec/codec.js';
import {
  FILTER_NAMES,
  applyFilter,
  compressFiltered,
  trimFilters,
  undoFilter,
} from '../../dist/codec/filters.js';
import { availableCodecNames, createCodec } from '../../dist/codec/registry.js';
import { Region } from '../../dist/linux/memory.js';
import { PAGE, anyPage, manyPages, pageMakers, pagesForFilter } from '../support/pages.js';
import { seededRandom } from '../support/random.js';

const random = seededRandom(13);
const [input, restored] = [new Region(MAX_INPUT_BYTES), new Region(MAX_INPUT_BYTES)];
const output = new Region(outputBoundBytes(MAX_INPUT_BYTES));

function filtered(name, page) {
  input.bytes.set(page);
  applyFilter(FILTER_NAMES.indexOf(name), input.address, output.address);
  return Buffer.from(output.bytes.subarray(0, PAGE));
}

const pageOfWords = (words) => Buffer.concat([Buffer.from(Uint32Array.from(words).buffer)], PAGE);

t.test('every filter is undone exactly, whatever was filtered in between', async (t) => {
  const edges = [0, 1, 0xfff, 0x1000, 0xffff, 0x10000, 2 ** 31 - 1, 2 ** 31, 2 ** 32 - 1];
  const edgy = () => pageOfWords(Array.from({ length: PAGE / 4 }, () => random.pick(edges)));
  const makers = [anyPage, edgy, pageMakers.incompressible, ...Object.values(pagesForFilter)];
  for (const [filter, name] of FILTER_NAMES.entries()) {
    const pages = Array.from({ length: 200 }, () => random.pick(makers)(random));
    const wrong = pages
      .map((page) => filtered(name, page))
      .filter((page, item) => {
        input.bytes.set(page);
        undoFilter(filter, input.address, input.address);
        return !pages[item].equals(input.bytes.subarray(0, PAGE));
      });
    t.equal(wrong.length, 0, name);
  }
});

t.test('a transposition lays like bytes side by side', async (t) => {
  const page = random.bytes(PAGE);
  for (const width of [4, 8]) {
    const numbers = PAGE / width;
    const expected = page.map((_, at) => page[(at % numbers) * width + Math.floor(at / numbers)]);
    t.ok(filtered(`transpose${width}`, page).equals(expected));
  }
});

t.test('a delta follows each area by itself, and leaves small numbers alone', async (t) => {
  const page = pageOfWords([0x5501_0010, 7, 0x9900_2000, 0x5501_0030, 9, 0x9900_1ff8, 0x5501_0050]);
  const expected = pageOfWords([0x5501_0010, 7, 0x9900_2000, 0x5501_0020, 9, 0x9900_fff8, 0x5501_0020]);
  t.same(filtered('delta16', page), expected);
});

t.test('each kind of page gets its filter, and gains by it', async (t) => {
  const codec = createCodec({ name: 'zstd', level: 9 });
  for (const name of FILTER_NAMES) {
    input.bytes.set(manyPages(random, 16, pagesForFilter[name]));
    const { filter, sizeBytes } = compressFiltered(codec, 'zstd', input.address, 16 * PAGE, output.address);
    const plainBytes = codec.compress(input.address, 16 * PAGE, output.address);
    t.equal(FILTER_NAMES[filter], name);
    t.ok(sizeBytes <= plainBytes * (name === 'none' ? 1 : 0.95), `${sizeBytes} against ${plainBytes}`);
    trimFilters();
  }
});

for (const name of availableCodecNames()) {
  t.test(`any number of pages comes back through ${name}`, async (t) => {
    const codec = createCodec({ name });
    for (let pages = 1; pages <= 16; pages++) {
      const data = manyPages(random, pages, random.pick(Object.values(pagesForFilter)));
      input.bytes.set(data);
      const { filter, sizeBytes } = compressFiltered(codec, name, input.address, data.length, output.address);
      codec.decompress(output.address, sizeBytes, restored.address, data.length);
      for (let at = 0; at < data.length; at += PAGE)
        undoFilter(filter, restored.address + at, restored.address + at);
      t.ok([input, restored].every(({ bytes }) => data.equals(bytes.subarray(0, data.length))));
    }
  });
}
