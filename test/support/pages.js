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
