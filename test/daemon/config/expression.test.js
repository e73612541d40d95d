import t from 'tap';
import { evaluateMebibytes } from '../../../dist/daemon/config/expression.js';
import { seededRandom } from '../../support/random.js';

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
    ['ram / 0', /divided by zero/],
    ['1 - ram', /negative/],
    ['50%', /write "ram \* 0.5"/],
    ['1,5G', /decimal point/],
    ['ram * 0,5', /decimal point/],
    ['min(ram, 4,096)', /thousands separator/],
    ['min(ram, 8K)', /write 8000 or 8KiB/],
    ['process.exit(1)', /unknown name "process"/],
    ['constructor(1)', /unknown name "constructor"/],
    ['`1`', /expected a number/],
    ['('.repeat(100_000), /longer than/],
    ['('.repeat(1024), /at the end/],
  ];
  for (const [text, cause] of cases) t.throws(() => evaluateMebibytes(text, RAM), cause, text.slice(0, 30));
});

t.test('random trees, printed with only the brackets that precedence needs, keep their value', async (t) => {
  const random = seededRandom(1);
  const operators = [
    ['+', 1, (left, right) => left + right],
    ['-', 1, (left, right) => left - right],
    ['*', 2, (left, right) => left * right],
    ['/', 2, (left, right) => left / right],
  ];
  const tree = (depth) => {
    const number = random.between(1, 99);
    if (depth === 0) return random.chance(0.3) ? ['ram', 3, RAM] : [String(number), 3, number];
    const [symbol, precedence, apply] = random.pick(operators);
    const [left, right] = [tree(random.below(depth)), tree(random.below(depth))];
    const bracketed = ([text, own], needed) => (own < needed ? `(${text})` : text);
    const text = [bracketed(left, precedence), symbol, bracketed(right, precedence + 1)];
    return [text.join(random.pick(['', ' '])), precedence, apply(left[2], right[2])];
  };
  const finite = Array.from({ length: 500 }, () => tree(5)).filter(([, , value]) => Number.isFinite(value));
  const wrong = finite.filter(
    ([text, , value]) => evaluateMebibytes(`abs(${text})`, RAM) !== Math.abs(value),
  );
  t.ok(finite.length > 400);
  t.same(wrong, []);
});
