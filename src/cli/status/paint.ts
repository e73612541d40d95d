const CODES = { bold: 1, dim: 2, red: 31, green: 32, yellow: 33, blue: 34, cyan: 36 } as const;

export type Style = keyof typeof CODES;
export type Paint = (text: string, style?: Style) => string;

export function isCapableTerminal(output: { isTTY?: boolean }, environment = process.env): boolean {
  return output.isTTY === true && environment.TERM !== 'dumb';
}

/** Leaves text plain in a pipe, on a dumb terminal, and when NO_COLOR is set to anything. */
export function painterFor(output: { isTTY?: boolean }, environment = process.env): Paint {
  const plain = !isCapableTerminal(output, environment) || Boolean(environment.NO_COLOR);
  return (text, style) => (plain || !style || text === '' ? text : `\x1b[${CODES[style]}m${text}\x1b[0m`);
}
