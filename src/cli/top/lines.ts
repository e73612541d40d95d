import type { Paint, Style } from '../format.js';

export type Span = readonly [text: string, style?: Style];
export type Line = readonly Span[];

/** What a frame is drawn for. The height is Infinity in a pipe. */
export interface Canvas {
  readonly width: number;
  readonly height: number;
  readonly unicode: boolean;
}

/** Puts fields two blanks apart, and starts a new line before one that does not fit. */
export function flow(fields: readonly (Span | false | undefined)[], width: number): Line[] {
  const lines: Span[][] = [];
  let used = Infinity;
  for (const field of fields) {
    if (!field) continue;
    used += 2 + field[0].length;
    if (used <= width) {
      lines[lines.length - 1].push(['  '], field);
    } else {
      lines.push([field]);
      used = field[0].length;
    }
  }
  return lines;
}

/** Breaks a sentence between words. */
export function wrap(text: string, width: number, style?: Style): Line[] {
  const pieces =
    text.match(new RegExp(`\\S.{0,${Math.max(0, width - 1)}}(?= |$)|\\S{1,${width}}`, 'g')) ?? [];
  return pieces.map((piece) => [[piece, style]]);
}

/** The first column to the left and the others to the right, under dim headings. Drops columns that do not fit. */
export function table(rows: readonly (readonly string[])[], width: number): Span[][] {
  const widths = rows[0].map((_, at) => Math.max(...rows.map((row) => row[at].length)) + (at > 0 ? 1 : 0));
  while (widths.length > 2 && widths.reduce((sum, each) => sum + each) > width) widths.pop();
  return rows.map((row, index) => {
    const cells = widths.map((each, at) => (at === 0 ? row[at].padEnd(each) : row[at].padStart(each)));
    return [[cells.join(''), index === 0 ? 'dim' : undefined]];
  });
}

export function lengthOf(line: Line): number {
  return line.reduce((sum, [text]) => sum + text.length, 0);
}

/** Cuts a line to the width. Paths come from outside, so control characters are taken out. */
export function renderLine(line: Line, width: number, paint: Paint): string {
  let room = width;
  const pieces = line.map(([text, style]) => {
    const shown = text.replace(/\p{Cc}/gu, '?').slice(0, room);
    room -= shown.length;
    return paint(shown, style);
  });
  return pieces.join('');
}
