/** zram-generator's arithmetic, in MiB over `ram`, with binary size suffixes on top. */

const MAX_EXPRESSION_LENGTH = 1024;

const MEBIBYTES_BY_UNIT: Readonly<Record<string, number>> = {
  b: 2 ** -20,
  k: 2 ** -10,
  m: 1,
  g: 2 ** 10,
  t: 2 ** 20,
};

type Operator = readonly [precedence: number, apply: (left: number, right: number) => number];

const POWER_PRECEDENCE = 6;

const OPERATORS = new Map<string, Operator>([
  ['||', [1, (left, right) => left || right]],
  ['or', [1, (left, right) => left || right]],
  ['&&', [2, (left, right) => left && right]],
  ['and', [2, (left, right) => left && right]],
  ['<', [3, (left, right) => Number(left < right)]],
  ['<=', [3, (left, right) => Number(left <= right)]],
  ['>', [3, (left, right) => Number(left > right)]],
  ['>=', [3, (left, right) => Number(left >= right)]],
  ['==', [3, (left, right) => Number(left === right)]],
  ['!=', [3, (left, right) => Number(left !== right)]],
  ['+', [4, (left, right) => left + right]],
  ['-', [4, (left, right) => left - right]],
  ['*', [5, (left, right) => left * right]],
  ['/', [5, (left, right) => left / right]],
  ['%', [5, (left, right) => left % right]],
  ['^', [POWER_PRECEDENCE, (left, right) => left ** right]],
]);

type MathFunction = readonly [
  minArguments: number,
  maxArguments: number,
  apply: (...args: number[]) => number,
];

const ONE_ARGUMENT_NAMES = [
  ...(['ceil', 'floor', 'abs', 'sign', 'sin', 'cos', 'tan', 'asin', 'acos', 'atan'] as const),
  ...(['sinh', 'cosh', 'tanh', 'asinh', 'acosh', 'atanh'] as const),
] as const;

function logarithm(...args: number[]): number {
  const [base, value] = args.length === 1 ? [10, args[0]] : args;
  // The dedicated functions are exact on powers of their base, which matters under ceil().
  return base === 10 ? Math.log10(value) : Math.log2(value) / Math.log2(base);
}

function roundToMultiple(...args: number[]): number {
  const [step, value] = args.length === 1 ? [1, args[0]] : args;
  return Math.sign(value / step) * Math.round(Math.abs(value / step)) * step;
}

const FUNCTIONS = new Map<string, MathFunction>([
  ['min', [1, Infinity, Math.min]],
  ['max', [1, Infinity, Math.max]],
  ['int', [1, 1, Math.trunc]],
  ['log', [1, 2, logarithm]],
  ['round', [1, 2, roundToMultiple]],
  ['e', [0, 0, () => Math.E]],
  ['pi', [0, 0, () => Math.PI]],
  ['π', [0, 0, () => Math.PI]],
  ...ONE_ARGUMENT_NAMES.map((name): [string, MathFunction] => [name, [1, 1, (value) => Math[name](value)]]),
]);

const CLOSING_BRACKETS = new Map([
  ['(', ')'],
  ['[', ']'],
]);

const NUMBER = /0x[\da-f]+|((?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?)(?:\s*([kmgt](?:i?b|i)?|b)\b)?/;
const TOKEN = new RegExp(`${NUMBER.source}|[a-zπ_]\\w*|[<>=!]=|&&|\\|\\||\\S`, 'g');

function numberValue(token: string): number | undefined {
  const match = NUMBER.exec(token);
  if (match?.[0] !== token) return undefined;
  const [, digits = token, unit = 'm'] = match;
  if (unit === 'k') {
    throw new Error(
      `${digits}K is ambiguous, as zram-generator reads it as ${Number(digits) * 1000} MiB: ` +
        `write ${Number(digits) * 1000} or ${digits}KiB`,
    );
  }
  return Number(digits) * MEBIBYTES_BY_UNIT[unit[0]];
}

/** A precedence-climbing parser that works the value out as it goes. */
class Evaluation {
  private position = 0;

  constructor(
    private readonly tokens: readonly string[],
    private readonly ramMebibytes: number,
  ) {}

  whole(): number {
    const value = this.expression(0);
    if (this.position < this.tokens.length) throw this.unexpected('an operator');
    return value;
  }

  private take(token: string): boolean {
    const found = this.tokens[this.position] === token;
    if (found) this.position++;
    return found;
  }

  private unexpected(wanted: string): Error {
    const token = this.tokens.at(this.position);
    return new Error(`expected ${wanted} ${token === undefined ? 'at the end' : `before "${token}"`}`);
  }

  private expression(minPrecedence: number): number {
    let value = this.operand();
    for (;;) {
      const operator = OPERATORS.get(this.tokens[this.position]);
      if (!operator || operator[0] < minPrecedence) return value;
      this.position++;
      const [precedence, apply] = operator;
      value = apply(value, this.expression(precedence === POWER_PRECEDENCE ? precedence : precedence + 1));
    }
  }

  private operand(): number {
    if (this.take('-')) return -this.operand();
    if (this.take('+')) return this.operand();
    if (this.take('!')) return Number(this.operand() === 0);
    if (this.take('ram')) return this.ramMebibytes;
    const token = this.tokens.at(this.position) ?? '';
    if (/^[a-zπ_]/.test(token)) return this.call(token);
    if (CLOSING_BRACKETS.has(token)) {
      const values = this.bracketed();
      if (values.length !== 1) throw new Error('brackets without a function hold exactly one value');
      return values[0];
    }
    const value = numberValue(token);
    if (value === undefined) throw this.unexpected('a number or "ram"');
    this.position++;
    return value;
  }

  private call(name: string): number {
    const known = FUNCTIONS.get(name);
    if (!known) throw new Error(`unknown name "${name}": the only variable is "ram"`);
    this.position++;
    const [minArguments, maxArguments, apply] = known;
    const args = this.bracketed();
    if (args.length < minArguments || args.length > maxArguments) {
      throw new Error(`${name}() cannot take ${args.length} arguments`);
    }
    return apply(...args);
  }

  /** The comma-separated values in the brackets that start here, if any do. */
  private bracketed(): number[] {
    const closing = CLOSING_BRACKETS.get(this.tokens[this.position]);
    if (closing === undefined) return [];
    this.position++;
    const values: number[] = [];
    while (!this.take(closing)) {
      if (values.length > 0 && !this.take(',')) throw this.unexpected(`"${closing}"`);
      values.push(this.expression(0));
    }
    return values;
  }
}

/** The value in MiB. Throws an Error that names the mistake. */
export function evaluateMebibytes(text: string, ramMebibytes: number): number {
  if (text.length > MAX_EXPRESSION_LENGTH) throw new Error(`longer than ${MAX_EXPRESSION_LENGTH} characters`);
  if (/^[\d.]+\s*%$/.test(text))
    throw new Error(`for a share of RAM write "ram * ${parseFloat(text) / 100}"`);
  // Inside min() or max(), 4,096 would pass for two arguments.
  if (/\d,0\d|^[^([]*\d,\d/.test(text)) {
    throw new Error('write numbers with a decimal point and no thousands separator, as in 1.5G or 4096');
  }
  const value = new Evaluation(text.toLowerCase().match(TOKEN) ?? [], ramMebibytes).whole();
  if (!Number.isFinite(value)) throw new Error('the result is not a number: is something divided by zero?');
  if (value < 0) throw new Error(`the result is negative (${value} MiB) with ram = ${ramMebibytes}`);
  return value;
}
