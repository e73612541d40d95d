export function line(value: string | number | boolean): string {
  return `${typeof value === 'boolean' ? Number(value) : value}\n`;
}

/** The kernel's `%8llu` columns. */
export function columns(...values: number[]): string {
  return values.map((value) => String(Math.floor(value)).padStart(8)).join(' ');
}

/** Each name followed by a space, with the current one in brackets. */
export function choiceLine(names: readonly string[], current: string | undefined): string {
  return line(names.map((name) => (name === current ? `[${name}] ` : `${name} `)).join(''));
}
