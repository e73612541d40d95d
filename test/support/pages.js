export const PAGE = 4096;

const WORDS =
  'page swap pool slot block cold idle huge class handle arena group limit queue write read'.split(' ');

/** Makers of 4 KiB pages, by how they compress. Each takes a seeded generator. */
export const pageMakers = {
  zero: () => Buffer.alloc(PAGE),
  sameFilled: (random) => Buffer.alloc(PAGE, random.bytes(8)),
  incompressible: (random) => random.bytes(PAGE),
  /** Noise, then zeros: compresses to about `noiseBytes` with any codec. */
  partlyNoise: (random, noiseBytes = random.between(16, 3400)) =>
    Buffer.concat([random.bytes(noiseBytes)], PAGE),
  /** Words: zstd does clearly better than lz4, and groups better still. */
  text: (random) => Buffer.alloc(PAGE, Array.from({ length: 900 }, () => random.pick(WORDS)).join(' ')),
};

export function anyPage(random) {
  const { zero, sameFilled, incompressible, partlyNoise, text } = pageMakers;
  return random.pick([zero, sameFilled, incompressible, partlyNoise, partlyNoise, text, text, text])(random);
}

export function manyPages(random, count, maker = anyPage) {
  return Buffer.concat(Array.from({ length: count }, () => maker(random)));
}

/** A page of numbers, from a function of their position. */
const numbers = (Type, numberAt) =>
  Buffer.from(Type.from({ length: PAGE / Type.BYTES_PER_ELEMENT }, (_, at) => numberAt(at)).buffer);

/** Pointers that walk through a few areas of `areaBytes`, each in steps of its own. */
function heap(random, areaBytes, firstAddress, stepBytes) {
  const offsets = Array.from({ length: 4 }, () => random.below(areaBytes));
  return numbers(Uint32Array, (at) => {
    const area = random.chance(0.9) ? at % 4 : random.below(4);
    offsets[area] = (offsets[area] + stepBytes * (area + 1)) % areaBytes;
    return firstAddress + area * areaBytes + offsets[area];
  });
}

/** Makers of pages, by the filter that suits them. No two makes of page are alike. */
export const pagesForFilter = {
  none: pageMakers.text,
  transpose4: (random) =>
    numbers(Uint32Array, (at) => (at >> 5) * 0x01000100 + random.below(8) * 0x10000 + random.below(4)),
  transpose8: (random) => {
    const phase = random.fraction();
    return numbers(Float64Array, (at) => 1000 + 900 * Math.sin(phase + at / 300));
  },
  delta12: (random) => heap(random, 2 ** 12, 0x55550000, 24),
  delta16: (random) => heap(random, 2 ** 16, 0x7e2a0000, 5000),
};
