import { MAX_INPUT_BYTES, outputBoundBytes } from '../../dist/codec/codec.js';
import { createCodec } from '../../dist/codec/registry.js';
import { Region } from '../../dist/linux/memory.js';
import { PAGE, manyPages, pageMakers } from '../support/pages.js';
import { seededRandom } from '../support/random.js';

const GUARD = Buffer.alloc(64, 0xa5);
const source = new Region(2 * MAX_INPUT_BYTES);
const target = new Region(2 * MAX_INPUT_BYTES);

function withGuardAt(offset, action) {
  GUARD.copy(target.bytes, offset);
  const result = action();
  if (!target.bytes.subarray(offset, offset + GUARD.length).equals(GUARD))
    throw new Error('wrote past its room');
  return result;
}

export function compress(codec, plain) {
  plain.copy(source.bytes);
  const sizeBytes = withGuardAt(outputBoundBytes(plain.length), () =>
    codec.compress(source.address, plain.length, target.address),
  );
  return Buffer.from(target.bytes.subarray(0, sizeBytes));
}

/** Undefined when the codec refuses the input. */
export function decompress(codec, packed, sizeBytes) {
  packed.copy(source.bytes);
  const done = withGuardAt(sizeBytes, () =>
    codec.decompress(source.address, packed.length, target.address, sizeBytes),
  );
  return done ? Buffer.from(target.bytes.subarray(0, sizeBytes)) : undefined;
}

/** What every codec promises, whatever its level and dictionary. */
export function testContract(t, spec) {
  const title = `${spec.name}, level ${spec.level ?? 'default'}, dictionary of ${spec.dictionary?.length ?? 0}`;
  t.test(title, async (t) => {
    const random = seededRandom(1);
    const [writer, reader] = [createCodec(spec), createCodec(spec)];
    const inputs = [
      ...Object.values(pageMakers).flatMap((maker) => [maker(random), manyPages(random, 16, maker)]),
      ...[1, 1, 1, 2, 3, 7, 15, 16].map((pages) => manyPages(random, pages)),
      ...[1, 13, 4095, 5000].map((length) => manyPages(random, 2, pageMakers.text).subarray(0, length)),
    ];
    const packed = inputs.map((input) => compress(writer, input));
    const lost = inputs.findLastIndex(
      (input, at) => !decompress(reader, packed[at], input.length)?.equals(input),
    );
    t.equal(lost, -1, 'another instance reads every input back, in another order');

    const text = pageMakers.text(random);
    const good = compress(writer, text);
    t.ok(good.length < 0.8 * PAGE, 'text shrinks');
    t.ok(
      compress(writer, manyPages(random, 16, pageMakers.text)).length < 0.8 * 16 * PAGE,
      'a group shrinks',
    );
    t.notOk(decompress(reader, good, PAGE - 1), 'too much output is refused');
    t.notOk(decompress(reader, good, PAGE + 1), 'too little output is refused');
    t.notOk(decompress(reader, good.subarray(0, good.length >> 1), PAGE), 'a cut input is refused');
    t.notOk(decompress(reader, Buffer.alloc(0), PAGE), 'an empty input is refused');
    for (let round = 0; round < 100; round++) {
      const damaged = Buffer.from(good);
      damaged[random.below(damaged.length)] ^= random.between(1, 255);
      decompress(reader, damaged, PAGE);
      decompress(reader, random.bytes(random.between(1, PAGE)), PAGE);
    }
    t.ok(decompress(reader, good, PAGE).equals(text), 'damaged inputs leave it working');
    writer.dispose();
    reader.dispose();
  });
}

export function testDictionary(t, name) {
  const random = seededRandom(2);
  const dictionary = random.bytes(110 * 1024);
  testContract(t, { name, dictionary });
  testContract(t, { name, dictionary: Buffer.from('swap') });
  t.test(`${name} finds pages in its dictionary, every time`, async (t) => {
    const codec = createCodec({ name, dictionary });
    for (const fromEnd of [PAGE, 3 * PAGE, PAGE]) {
      const page = dictionary.subarray(-fromEnd).subarray(0, PAGE);
      const packed = compress(codec, page);
      t.ok(packed.length < 200, `${packed.length} bytes`);
      t.ok(decompress(codec, packed, PAGE).equals(page));
    }
  });
}
