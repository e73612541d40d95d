import t from 'tap';
import { evaluateMebibytes } from '../../dist/config/expression.js';
import { seededRandom } from '../support/random.js';

const RAM = 16000;

t.test('values', async (t) => {
  const cases = {
    'min(ram / 2, 4096)': 4096,
    'MIN( RAM/2 ,40960 )': 8000,
    'min(min(ram, 4096) + max(ram - 4096, 0) / 2, 32 * 1024)': 10048,
    'ram * 0.25': 4000,
    'ram*.5': 8000,
    '1e3': 1000,
    '0x100': 256,
    '4G': 4096,
    '4 GiB': 4096,
    '1.5gb': 1536,
    '512M': 512,
    '1T': 2 ** 20,
    '512KiB': 0.5,
    '1048576B': 1,
    'min(ram, 2G) + 1Gi': 3072,
    '10 - 4 - 3': 3,
    '64 / 4 / 2': 8,
    '2 ^ 3 ^ 2': 512,
    '2 * 3 ^ 2 + 7 % 4': 21,
    '[1 + 2] * -(-3)': 9,
    '2 ^ ceil(log(2, ram))': 16384,
    'ceil(log(1000))': 3,
    'round(1024, ram)': 16384,
    'round(2.5) + int(2.9) + floor(2.9) + abs(-1)': 8,
    'floor(pi() * 100) + floor(e) + floor(π)': 319,
    'cos(0)': 1,
    '(ram > 8192) * 1024 + (ram <= 8192) * ram': 1024,
    'ram < 2048 && 512 || 2048': 2048,
    '!0 and 7': 7,
    '4000 / 2 % 1000': 2000,
    '3 * 7 % 4': 9,
    '0 == 1 < 2': 1,
    '-2 ^ 2': 4,
    '0.1 + 0.2 == 0.3': 1,
    'sign(0)': 1,
    '1 ^ ram ^ ram': 1,
    '0 / 0 != 1': 0,
    '0 / 0 || 5': 5,
    'min(5, 0 / 0)': 5,
    'min(ram(); 4096)': 4096,
    'min(ram/2,512)': 512,
    'min(ram/2,4G)': 4096,
    'min(ram*1,8192)': 8192,
    'min(ram/1024,8)*1024': 8192,
    'max(ram-4096,0)': 11904,
    'min(ram,ram/2,4096)': 4096,
    'min(ram * 1, 5, 8192)': 5,
    'log(2,8)': 3,
    'min(ram, 2 * 512m)': 1024,
  };
  for (const [text, value] of Object.entries(cases)) t.equal(evaluateMebibytes(text, RAM), value, text);
});

t.test('mistakes', async (t) => {
  const cases = [
    ['', /expected a number or "ram" at the end/],
    ['ram /', /expected a number or "ram" at the end/],
    ['min(ram, 4096', /expected "\)" at the end/],
    ['(ram]', /expected "\)" before "]"/],
    ['ram 2', /expected an operator before "2"/],
    ['4 096', /expected an operator/],
    ['4X', /expected an operator before "x"/],
    ['memory / 2', /unknown name "memory"/],
    ['min()', /min\(\) cannot take 0 arguments/],
    ['(1, 2)', /exactly one value/],
    ['50%', /write "ram \* 0.5"/],
    ['1,5G', /decimal point/],
    ['ram * 0,5', /decimal point/],
    ['min(ram, 4,096)', /thousands separator/],
    ...[
      ...['min(ram * 1,5, 8192)', 'min(ram*1,5,8192)', 'min(8192, ram * 0,75)', 'min(1,5 * ram, 8192)'],
      ...['min(ram, 1,5G)', 'max(ram / 2,5, 512)', 'min(ram, 16,384)', 'min(ram * 1,5)', '(ram * 2,25)'],
      ...['ceil(ram / 2,25)', 'min(ram, 8192) * 1,5', 'min(ram * 0,3333, 8192)', 'min(ram * 1,5; 8192)'],
    ].map((text) => [text, /decimal point/]),
    ['500m * ram', /write 0.5 or 500MiB/],
    ['min(ram * 250m, 4096)', /write 0.25 or 250MiB/],
    ['min(ram, 8K)', /write 8000 or 8KiB/],
    ['process.exit(1)', /unknown name "process"/],
    ['constructor(1)', /unknown name "constructor"/],
    ['`1`', /expected a number/],
    ['('.repeat(100_000), /longer than/],
    ['('.repeat(1024), /at the end/],
  ];
  for (const [text, cause] of cases) t.throws(() => evaluateMebibytes(text, RAM), cause, text.slice(0, 30));
});

t.test("random sums come to what fasteval's passes, one for each operator, make of them", async (t) => {
  const random = seededRandom(1);
  const passes = [
    ['^', 'lastIndexOf', (left, right) => left ** right],
    ['%', 'indexOf', (left, right) => left % right],
    ['/', 'indexOf', (left, right) => left / right],
    ['*', 'lastIndexOf', (left, right) => left * right],
    ['-', 'indexOf', (left, right) => left - right],
    ['+', 'lastIndexOf', (left, right) => left + right],
    ['<', 'indexOf', (left, right) => Number(left < right)],
  ];
  const operand = (depth) => {
    if (depth > 0 && random.chance(0.2)) {
      const [text, value] = sum(depth - 1);
      return [`(${text})`, value];
    }
    const number = random.between(1, 9);
    return random.chance(0.2) ? ['ram', RAM] : [String(number), number];
  };
  const sum = (depth) => {
    const operands = Array.from({ length: random.between(2, 6) }, () => operand(depth));
    const symbols = operands.slice(1).map(() => random.pick(passes)[0]);
    const text = operands.flatMap(([word], index) => [word, symbols[index]]).join(random.pick(['', ' ']));
    const values = operands.map(([, value]) => value);
    for (const [symbol, find, apply] of passes) {
      for (let at = symbols[find](symbol); at >= 0; at = symbols[find](symbol)) {
        symbols.splice(at, 1);
        values.splice(at, 2, apply(values[at], values[at + 1]));
      }
    }
    return [text, values[0]];
  };
  const finite = Array.from({ length: 1000 }, () => sum(2)).filter(([, value]) => Number.isFinite(value));
  t.ok(finite.length > 500);
  t.same(
    finite.filter(([text, value]) => evaluateMebibytes(text, RAM) !== value),
    [],
  );
});
