import { dirname, resolve } from 'node:path';

/** A mistake in the settings. `origin` is `FILE:LINE`, a file, or a flag. */
export class SettingError extends Error {
  constructor(origin: string, cause: string) {
    super(`${origin}: ${cause}`);
    this.name = 'SettingError';
  }
}

export interface IniEntry {
  /** In lower case, with `-` for `_`. */
  readonly key: string;
  readonly text: string;
  readonly origin: string;
}

export interface IniSection {
  /** In lower case. */
  readonly name: string;
  readonly origin: string;
  /** That of its file. */
  readonly directory: string;
  readonly entries: IniEntry[];
}

/** A line `set!variable = text`. */
export interface IniCommand {
  readonly variable: string;
  readonly text: string;
  readonly origin: string;
}

export interface IniFile {
  readonly commands: IniCommand[];
  readonly sections: IniSection[];
}

const ESCAPES: Readonly<Record<string, string>> = { a: '\x07', b: '\b', n: '\n', r: '\r', t: '\t' };

/** UTF-16 is known by its byte-order mark or, without one, by the zero byte of its first character. */
function decode(bytes: Buffer): string {
  const [first, second] = bytes;
  if ((first === 0xff && second === 0xfe) || (first !== 0 && second === 0)) return bytes.toString('utf16le');
  if ((first === 0xfe && second === 0xff) || (first === 0 && second !== 0)) {
    const wholeUnits = Buffer.from(bytes.subarray(0, bytes.length - (bytes.length % 2)));
    return wholeUnits.swap16().toString('utf16le');
  }
  return bytes.toString('utf8');
}

function isComment(line: string): boolean {
  return line.startsWith('#') || line.startsWith(';');
}

/** The lines that say something, with their numbers. A trailing backslash joins a line to the next. */
function* meaningfulLines(text: string): Generator<[line: string, lineNumber: number]> {
  // Files that were joined with cat have byte-order marks in the middle, and pasted text has zero-width blanks.
  const lines = text.replace(/[\uFEFF\u200B]/g, '').split(/\r*\n|\r/);
  let joined = '';
  let firstNumber = 0;
  for (const [index, rawLine] of [...lines, ''].entries()) {
    const line = rawLine.trim();
    if (isComment(line)) continue;
    if (joined === '') firstNumber = index + 1;
    if (line.endsWith('\\')) {
      joined += `${line.slice(0, -1)} `;
      continue;
    }
    const whole = (joined + line).trim();
    joined = '';
    if (whole !== '') yield [whole, firstNumber];
  }
}

function isBetweenBrackets(text: string, index: number): boolean {
  const before = text.slice(0, index);
  return before.split('(').length > before.split(')').length && text.includes(')', index);
}

/** Takes off a trailing comment and the quotes, which are the way to keep ` #` in a value. */
function bareValue(text: string, origin: string): string {
  const quoted = /^\s*(["'])(.*?)\1\s*(?:[#;].*)?$/.exec(text);
  if (quoted) return quoted[2];
  if (/^\s*["']/.test(text)) throw new SettingError(origin, 'the closing quote must end the value');
  // A semicolon between brackets parts the arguments of a function.
  const comment = [...text.matchAll(/\s[#;]/g)].find(
    ({ 0: mark, index }) => mark.endsWith('#') || !isBetweenBrackets(text, index),
  );
  return text.slice(0, comment?.index).trim();
}

/** The shell gets what it gets from zram-generator: the whole line, with its backslash escapes undone. */
function parseCommand(variable: string, line: string, origin: string): IniCommand {
  if (!/^[a-z_]\w*$/i.test(variable) || variable.toLowerCase() === 'ram') {
    throw new SettingError(origin, 'name the variable with letters, digits and _, and other than ram');
  }
  const text = line
    .trim()
    .replace(/^"((?:\\.|[^"\\])*)"$|^'([^']*)'$/, '$1$2')
    .replace(/\\(?:x([\da-f]{4})|(.))/gi, (_all, code: string | undefined, letter: string) =>
      code ? String.fromCharCode(parseInt(code, 16)) : (ESCAPES[letter] ?? letter),
    );
  return { variable, text, origin };
}

function parseEntry(line: string, origin: string): IniEntry | IniCommand {
  const separator = line.search(/[=:]/);
  if (separator < 1) {
    throw new SettingError(origin, `expected "key = value" or "[section]", not "${line.slice(0, 60)}"`);
  }
  const [name, rest] = [line.slice(0, separator).trim(), line.slice(separator + 1)];
  const entry = /^set!/i.test(name)
    ? parseCommand(name.slice('set!'.length).trim(), rest, `${origin}: ${name}`)
    : { key: name.toLowerCase().replaceAll('_', '-'), text: bareValue(rest, origin), origin };
  if ((name + entry.text).includes('\uFFFD')) {
    throw new SettingError(origin, 'this line is neither UTF-8 nor UTF-16: save the file as UTF-8');
  }
  return entry;
}

export function parseIni(bytes: Buffer, path: string): IniFile {
  const commands: IniCommand[] = [];
  const sections: IniSection[] = [];
  for (const [line, lineNumber] of meaningfulLines(decode(bytes))) {
    const origin = `${path}:${lineNumber}`;
    if (line.includes('\0')) throw new SettingError(origin, 'this is not text: save the file as UTF-8');
    if (line.startsWith('[')) {
      const header = /^\[([^\]]*)\]\s*(?:[#;].*)?$/.exec(line);
      if (!header) throw new SettingError(origin, 'a section starts with a line of its own, such as [zram0]');
      const name = header[1].replace(/\s/g, '').toLowerCase();
      sections.push({ name, origin, directory: resolve(dirname(path)), entries: [] });
      continue;
    }
    const entry = parseEntry(line, origin);
    const section = sections.at(-1);
    if ('variable' in entry) {
      if (section) throw new SettingError(entry.origin, 'this belongs above the first section');
      commands.push(entry);
      continue;
    }
    if (!section) throw new SettingError(origin, `${entry.key} needs a section above it, such as [zram0]`);
    section.entries.push(entry);
  }
  return { commands, sections };
}
