import { ErrnoError } from '../linux/errno.js';

const MAX_QUOTED_CHARACTERS = 200;
const SIZE_UNITS = 'kmgtpe';
const SIZE = /^\+?(?:(0x[0-9a-f]+)|(\d*)(?:\.(\d+))?)\s*(?:([kmgtpe])(?:i?b|i)?|b|bytes?)?$/;

/** A value as it appears in a message: on one line, with control characters made visible. */
export function quote(text: string): string {
  const shown = text.length > MAX_QUOTED_CHARACTERS ? `${text.slice(0, MAX_QUOTED_CHARACTERS)}...` : text;
  return JSON.stringify(shown);
}

export function invalid(message: string): ErrnoError {
  return new ErrnoError('EINVAL', message);
}

/** `a, b or c`. */
export function alternatives(words: readonly string[]): string {
  return words.length > 1 ? `${words.slice(0, -1).join(', ')} or ${words.at(-1)}` : words.join('');
}

/** Bytes from `4096`, `0x1000`, `1.5G`, `1 GiB` and the like. Every unit is a power of 1024. */
export function parseSize(text: string): number {
  const shown = quote(text.trim());
  const [, hexadecimal, whole = '', fraction = '', unit] = (SIZE.exec(text.trim().toLowerCase()) ?? []) as (
    string | undefined
  )[];
  if (!hexadecimal && !whole && !fraction) {
    throw invalid(`${shown} is not a size: give bytes, or a number with K, M, G or T, such as 512M or 1.5G`);
  }
  if (fraction && !unit) throw invalid(`${shown} is not a whole number of bytes: add a unit, as in 1.5G`);
  refuseOctal(whole, shown);
  const unitBytes = 1024n ** BigInt(unit ? SIZE_UNITS.indexOf(unit) + 1 : 0);
  const divisor = 10n ** BigInt(fraction.length);
  const sizeBytes = (BigInt(hexadecimal ?? whole + fraction) * unitBytes + divisor - 1n) / divisor;
  if (sizeBytes > Number.MAX_SAFE_INTEGER) throw invalid(`${shown} is too large`);
  return Number(sizeBytes);
}

/** The kernel reads a size of 010 as eight and people read it as ten, so neither is safe to assume. */
function refuseOctal(digits: string, shown: string): void {
  if (digits.startsWith('0') && Number(digits) > 7) {
    throw invalid(`${shown} could be octal or decimal: leave out the leading zero`);
  }
}

/** A decimal integer within the bounds. `what` names it in the error. */
export function parseInteger(text: string, what: string, min = 0, max = Number.MAX_SAFE_INTEGER): number {
  const digits = text.trim();
  const value = /^[+-]?\d+$/.test(digits) ? Number(digits) : NaN;
  if (value >= min && value <= max) return value || 0;
  const unbounded = max === Number.MAX_SAFE_INTEGER && !(value > max);
  const range = unbounded ? `of at least ${min}` : `from ${min} to ${max}`;
  throw invalid(`${what} must be a whole number ${range}, not ${quote(digits)}`);
}

export function parseSwitch(text: string): boolean {
  const word = text.trim().toLowerCase();
  if (['1', 'y', 'yes', 'on', 'true'].includes(word)) return true;
  if (['0', 'n', 'no', 'off', 'false'].includes(word)) return false;
  throw invalid(`${quote(text.trim())} is neither on nor off: give 1 or 0, Y or N`);
}

export function parseChoice<Choice extends string>(
  text: string,
  what: string,
  choices: readonly Choice[],
): Choice {
  const choice = choices.find((candidate) => candidate === text.trim().toLowerCase());
  if (choice !== undefined) return choice;
  throw invalid(`${what} must be ${alternatives(choices)}, not ${quote(text.trim())}`);
}

/** One `key=value` of a list, or a bare word, which has no value. The key is in lower case. */
export interface Argument {
  readonly key: string;
  readonly value: string | undefined;
}

/** Splits `a=1 b = "x y" c`. As on the kernel's command line, double quotes keep blanks in a value. */
export function parseArguments(text: string): Argument[] {
  const list = text.trim();
  const next = /([^\s="]+)(?:\s*=\s*(?:"([^"]*)"|([^\s"]*)))?(?:\s+|$)/y;
  const parsed: Argument[] = [];
  while (next.lastIndex < list.length) {
    const match = next.exec(list);
    if (!match) throw invalid(`${quote(list)} is not a list of key=value`);
    parsed.push({ key: match[1].toLowerCase(), value: match[2] ?? match[3] });
  }
  return parsed;
}

/** The value of an argument that must be one of `keys`. */
export function valueOf({ key, value }: Argument, keys: readonly string[]): string {
  if (!keys.includes(key)) {
    throw invalid(`unknown key ${quote(key)}: use ${alternatives(keys.map((known) => `${known}=`))}`);
  }
  if (!value) throw invalid(`${key} needs a value, as in ${key}=VALUE`);
  return value;
}

/** A list in which each of `keys` may stand once. */
export function parseOptions<Key extends string>(
  text: string,
  keys: readonly Key[],
): Partial<Record<Key, string>> {
  const options: Partial<Record<string, string>> = {};
  for (const argument of parseArguments(text)) {
    const value = valueOf(argument, keys);
    if (argument.key in options) throw invalid(`${argument.key} is given twice`);
    options[argument.key] = value;
  }
  return options;
}

/** Parses a value that may have been left out. */
export function ifGiven<Value>(text: string | undefined, parse: (text: string) => Value): Value | undefined {
  return text === undefined ? undefined : parse(text);
}

/** Makes a path absolute, and leaves `..` for the kernel to follow. The daemon's own directory is never meant. */
export function parsePath(text: string, writerDirectory: string | undefined): string {
  if (text.trim() === '') throw invalid('the path is empty');
  // Decoding has already lost the bytes, so this would name some other file.
  if (text.includes('\uFFFD')) throw invalid(`the path ${quote(text)} is not valid UTF-8`);
  if (text.includes('\n')) throw invalid(`the path ${quote(text)} has more than one line`);
  if (text.startsWith('/')) return text;
  if (writerDirectory === undefined) {
    throw invalid(`${quote(text)} is relative to an unknown directory: give an absolute path`);
  }
  return `${writerDirectory.replace(/\/$/, '')}/${text.replace(/^\.\//, '')}`;
}
