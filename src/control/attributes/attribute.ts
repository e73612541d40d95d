import type { Supervision } from '../../device/pacer.js';
import type { RegisteredDevice } from '../device-registry.js';

export interface WriteContext extends Supervision {
  /** What a relative path in the value starts from. Without it, such a path is refused. */
  readonly directory?: string;
}

/** A file's text: whole, or in pieces that each take well under a millisecond to make. */
type Content = string | Iterable<string>;

/** One row of the table: a control file of a device, or of the registry. `public-view.ts` gives its mode. */
export interface Attribute<Owner = RegisteredDevice> {
  /** Its path within the owner's directory. */
  readonly name: string;
  /** A few words, for help. */
  readonly summary: string;
  /** Values, format and errors, in Markdown, for the reference page. */
  readonly rules: string;
  /** A read changes something or is costly, so nothing reads it unasked. */
  readonly onDemand?: true;
  /** A write lasts as long as the work that it starts. */
  readonly longRunning?: true;
  /** Its value is a path, in which blanks count. Only the line end is removed. */
  readonly verbatim?: true;
  /** For a text that can be longer than 4096 bytes: a length that it stays within. */
  readonly maxBytes?: (owner: Owner) => number;
  readonly read?: (owner: Owner) => Content;
  /** `value` has no blanks or line ends around it. Refuses with an ErrnoError. */
  readonly write?: (owner: Owner, value: string, context: WriteContext) => void | Promise<void>;
}

export type AttributeDescription = Attribute<never>;

export function accessOf({ read, write }: AttributeDescription): 'RO' | 'WO' | 'RW' {
  if (!read) return 'WO';
  return write ? 'RW' : 'RO';
}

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
