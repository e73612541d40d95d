import t from 'tap';
import {
  parseArguments,
  parseInteger,
  parseOptions,
  parsePath,
  parseSize,
  parseSwitch,
} from '../../dist/control/values.js';
import { seededRandom } from '../support/random.js';

const GiB = 2 ** 30;
const EINVAL = { code: 'EINVAL' };

t.test('sizes are taken as meant', async (t) => {
  const sizes = [
    [
      GiB,
      '1G',
      '1g',
      '1 G',
      '1GB',
      '1GiB',
      '1Gi',
      ' 1 gib\r\n',
      '1024M',
      '0x40000000',
      '0X400M',
      '+1G',
      '1.0G',
    ],
    [1.5 * GiB, '1.5G', '1536 MiB'],
    [GiB / 2, '.5G', '0.5G'],
    [4096, '4096', '4096B', '4096 bytes', '4k'],
    [0, '0', '00', '0M'],
    [0x1b, '0x1b'],
    [103, '0.1K'],
    [2 ** 44, '16T'],
  ];
  for (const [bytes, ...texts] of sizes) for (const text of texts) t.equal(parseSize(text), bytes, text);
});

t.test('what could be misread is refused', async (t) => {
  const texts = [
    '',
    'G',
    '.',
    '1.G',
    '1,5G',
    '1,024',
    '1.5',
    '1.024',
    '-1',
    '1e9',
    '1G1',
    '1 0',
    '1GG',
    '010M',
  ];
  for (const text of [...texts, '0x', '50%', '1G\n2G', '8P', '9007199254740993', 'Infinity', '１G']) {
    t.throws(() => parseSize(text), EINVAL, JSON.stringify(text));
  }
});

t.test('a size is exact at any magnitude', async (t) => {
  const random = seededRandom(1);
  const wrong = Array.from({ length: 2000 }, () => [
    random.between(1, 8000),
    random.below(4),
    random.between(1, 4),
  ]).filter(([whole, quarters, power]) => {
    const text = `${whole + quarters / 4}${' KMGT'[power]}`;
    return parseSize(text) !== (whole * 4 + quarters) * (1024 ** power / 4);
  });
  t.same(wrong, []);
});

t.test('integers and switches', async (t) => {
  t.equal(parseInteger(' +007\n', 'n'), 7);
  t.equal(parseInteger('-5', 'n', -5, 5), -5);
  for (const text of ['', '-1', '1.0', '0x10', '1e3', '1 2', '9'.repeat(20)]) {
    t.throws(() => parseInteger(text, 'n'), EINVAL, text);
  }
  t.throws(() => parseInteger('17', 'group', 2, 16), { message: /group must be .* from 2 to 16, not "17"/ });
  t.same(['1', 'Y', 'yes', 'ON', '0', 'n', 'Off'].map(parseSwitch), [
    true,
    true,
    true,
    true,
    false,
    false,
    false,
  ]);
  t.throws(() => parseSwitch('nope'), EINVAL);
});

t.test('key=value lists', async (t) => {
  t.same(parseArguments(' Algo = zstd\tDICT="/A b"  idle\r\n'), [
    { key: 'algo', value: 'zstd' },
    { key: 'dict', value: '/A b' },
    { key: 'idle', value: undefined },
  ]);
  t.same(parseOptions('a=/x=y', ['a']), { a: '/x=y' });
  for (const text of ['a', 'a=', '=1', 'c=1', 'a=1 a=2', 'a="1', '__proto__=1']) {
    t.throws(() => parseOptions(text, ['a', 'b']), EINVAL, text);
  }
});

t.test('paths', async (t) => {
  t.equal(parsePath('/A/b', undefined), '/A/b');
  t.equal(parsePath('./b', '/'), '/b');
  t.equal(parsePath('link/../b', '/a'), '/a/link/../b');
  for (const text of [' ', '/a\n/b', '/caf\uFFFD']) t.throws(() => parsePath(text, '/'), EINVAL);
  t.throws(() => parsePath('b', undefined), { message: /absolute path/ });
});
