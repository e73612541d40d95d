/** zram-generator's arithmetic, in MiB over `ram`, with binary size suffixes on top. */
import { alternatives } from '../control/values.js';

export type Variables = ReadonlyMap<string, number>;

const MAX_EXPRESSION_LENGTH = 1024;

const MEBIBYTES_BY_UNIT: Readonly<Record<string, number>> = {
  b: 2 ** -20,
  k: 2 ** -10,
  m: 1,
  g: 2 ** 10,
  t: 2 ** 20,
};

type Operator = readonly [precedence: number, apply: (left: number, right: number) => number];

/** Allows for rounding, so that 0.1 + 0.2 == 0.3. */
const TOLERANCE = 8 * Number.EPSILON;

function isSame(left: number, right: number): boolean {
  return Math.abs(left - right) <= TOLERANCE;
}

/** What is no number is neither the same as anything nor different. */
function differs(left: number, right: number): boolean {
  return Math.abs(left - right) > TOLERANCE;
}

const OR: Operator = [1, (left, right) => (differs(left, 0) ? left : right)];
const AND: Operator = [2, (left, right) => (isSame(left, 0) ? left : right)];

/** As in fasteval, the library of zram-generator, where each arithmetic operator has a rank of its own. */
const OPERATORS = new Map<string, Operator>([
  ['||', OR],
  ['or', OR],
  ['&&', AND],
  ['and', AND],
  ['<', [3, (left, right) => Number(left < right)]],
  ['<=', [3, (left, right) => Number(left <= right)]],
  ['>', [3, (left, right) => Number(left > right)]],
  ['>=', [3, (left, right) => Number(left >= right)]],
  ['==', [3, (left, right) => Number(isSame(left, right))]],
  ['!=', [3, (left, right) => Number(differs(left, right))]],
  ['+', [4, (left, right) => left + right]],
  ['-', [5, (left, right) => left - right]],
  ['*', [6, (left, right) => left * right]],
  ['/', [7, (left, right) => left / right]],
  ['%', [8, (left, right) => left % right]],
  ['^', [9, (left, right) => (left === 1 ? 1 : left ** right)]],
]);

/** For `+` and `*` the direction decides only the rounding, which floor() and ceil() can make a whole step. */
const RIGHT_TO_LEFT = ['+', '*', '^'];

type MathFunction = readonly [
  minArguments: number,
  maxArguments: number,
  apply: (...args: number[]) => number,
];

const ONE_ARGUMENT_NAMES = [
  ...(['ceil', 'floor', 'abs', 'sin', 'cos', 'tan', 'asin', 'acos', 'atan'] as const),
  ...(['sinh', 'cosh', 'tanh', 'asinh', 'acosh', 'atanh'] as const),
] as const;

function logarithm(...args: number[]): number {
  const [base, value] = args.length === 1 ? [10, args[0]] : args;
  // The dedicated functions are exact on powers of their base, which matters under ceil().
  if (base === 2) return Math.log2(value);
  return base === 10 ? Math.log10(value) : Math.log(value) / Math.log(base);
}

function roundToMultiple(...args: number[]): number {
  const [step, value] = args.length === 1 ? [1, args[0]] : args;
  return Math.sign(value / step) * Math.round(Math.abs(value / step)) * step;
}

function isNumber(value: number): boolean {
  return !Number.isNaN(value);
}

const FUNCTIONS = new Map<string, MathFunction>([
  ['min', [1, Infinity, (first, ...rest) => Math.min(first, ...rest.filter(isNumber))]],
  ['max', [1, Infinity, (first, ...rest) => Math.max(first, ...rest.filter(isNumber))]],
  ['int', [1, 1, Math.trunc]],
  ['sign', [1, 1, (value) => (value === 0 ? Math.sign(1 / value) : Math.sign(value))]],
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
const TOKEN = new RegExp(`${NUMBER.source}|[a-zπ_]\\w*|[<>=!]=|&&|\\|\\||\\S`, 'gi');

const COMMA_ADVICE =
  'write numbers with a decimal point and no thousands separator, as in 1.5G or 4096, ' +
  'and a blank after a comma between arguments';

/** Commas that would pass for the end of an argument, but give one that nobody means: `4,096`, `ram * 1,5)`. */
const NUMBER_COMMA = /\d,0\d|\*\s*0,\d|(?:\*\s*1,\d\d?|ram\s*[*/]\s*\d,5)\s*[)\]]/i;

/** Matches at a comma that may be inside a number. It counts as that wherever there is an argument too many. */
const DOUBTFUL_COMMA = /(?<=(?<![\w.])\d{1,3}),\d{1,3}(?![\d.])/y;

/** To zram-generator `500m * ram` is half of RAM. In `2 * 512m`, only MiB can be meant. */
const THOUSANDTHS = /(?<![\w.])([\d.]+)m\s*\*\s*[a-z_([]|[a-z)\]]\s*\*\s*([\d.]+)m\b/;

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
  private readonly matches: readonly RegExpExecArray[];
  /** In lower case. */
  private readonly tokens: readonly string[];

  constructor(
    private readonly text: string,
    private readonly variables: Variables,
  ) {
    this.matches = [...text.matchAll(TOKEN)];
    this.tokens = this.matches.map(([token]) => token.toLowerCase());
  }

  whole(): number {
    const value = this.expression(0);
    if (this.isAtDoubtfulComma()) throw new Error(COMMA_ADVICE);
    if (this.position < this.tokens.length) throw this.unexpected('an operator');
    return value;
  }

  private take(token: string): boolean {
    const found = this.tokens[this.position] === token;
    if (found) this.position++;
    return found;
  }

  private isAtDoubtfulComma(): boolean {
    DOUBTFUL_COMMA.lastIndex = this.matches.at(this.position)?.index ?? this.text.length;
    return DOUBTFUL_COMMA.test(this.text);
  }

  private unexpected(wanted: string): Error {
    const token = this.tokens.at(this.position);
    return new Error(`expected ${wanted} ${token === undefined ? 'at the end' : `before "${token}"`}`);
  }

  private expression(minPrecedence: number): number {
    let value = this.operand();
    for (;;) {
      const symbol = this.tokens[this.position];
      const operator = OPERATORS.get(symbol);
      if (!operator || operator[0] < minPrecedence) return value;
      this.position++;
      const [precedence, apply] = operator;
      value = apply(value, this.expression(RIGHT_TO_LEFT.includes(symbol) ? precedence : precedence + 1));
    }
  }

  private operand(): number {
    if (this.take('-')) return -this.operand();
    if (this.take('+')) return this.operand();
    if (this.take('!')) return Number(isSame(this.operand(), 0));
    const token = this.tokens.at(this.position) ?? '';
    if (/^[a-zπ_]/.test(token)) return this.named(token);
    if (CLOSING_BRACKETS.has(token)) {
      const values = this.bracketed(1);
      if (values.length !== 1) throw new Error('brackets without a function hold exactly one value');
      return values[0];
    }
    const value = numberValue(token);
    if (value === undefined) throw this.unexpected('a number or "ram"');
    this.position++;
    return value;
  }

  private named(name: string): number {
    const [spelling] = this.matches[this.position++];
    const variable = this.variables.get(spelling) ?? this.variables.get(name);
    const isCall = FUNCTIONS.has(name) && CLOSING_BRACKETS.has(this.tokens[this.position]);
    const known: MathFunction | undefined =
      variable === undefined || isCall ? FUNCTIONS.get(name) : [0, 0, () => variable];
    if (!known) {
      throw new Error(
        `unknown name "${spelling}": use ${alternatives([...this.variables.keys()])}, or define it with set!`,
      );
    }
    const [minArguments, maxArguments, apply] = known;
    const args = this.bracketed(Math.min(maxArguments, 2));
    if (args.length < minArguments || args.length > maxArguments) {
      throw new Error(`${name}() cannot take ${args.length} arguments`);
    }
    return apply(...args);
  }

  /** The values in the brackets that start here, if any do. Commas or semicolons part them. */
  private bracketed(usualCount: number): number[] {
    const closing = CLOSING_BRACKETS.get(this.tokens[this.position]);
    if (closing === undefined) return [];
    this.position++;
    const values: number[] = [];
    let isInDoubt = false;
    while (!this.take(closing)) {
      isInDoubt ||= this.isAtDoubtfulComma();
      if (values.length > 0 && !this.take(',') && !this.take(';')) throw this.unexpected(`"${closing}"`);
      values.push(this.expression(0));
    }
    if (isInDoubt && values.length > usualCount) throw new Error(COMMA_ADVICE);
    return values;
  }
}

/** The value in MiB, which may be negative or no number at all. Throws an Error that names a mistake in the text. */
export function evaluateMebibytes(
  text: string,
  ramMebibytes: number,
  variables: Variables = new Map(),
): number {
  if (text.length > MAX_EXPRESSION_LENGTH) throw new Error(`longer than ${MAX_EXPRESSION_LENGTH} characters`);
  if (/^[\d.]+\s*%$/.test(text))
    throw new Error(`for a share of RAM write "ram * ${parseFloat(text) / 100}"`);
  if (NUMBER_COMMA.test(text)) throw new Error(COMMA_ADVICE);
  const factor = THOUSANDTHS.exec(text);
  if (factor) {
    const digits = factor[1] ?? factor[2];
    const share = Number(digits) / 1000;
    throw new Error(
      `${digits}m is ambiguous, as zram-generator reads it as ${share}: write ${share} or ${digits}MiB`,
    );
  }
  return new Evaluation(text, new Map([['ram', ramMebibytes], ...variables])).whole();
}
