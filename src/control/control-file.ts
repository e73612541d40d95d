import { ErrnoError, errnoCodeOf, messageOf } from '../linux/errno.js';
import type { Attribute, AttributeDescription, WriteContext } from './attributes/attribute.js';
import { invalid } from './values.js';

/** One page, as in sysfs. */
export const MAX_VALUE_BYTES = 4096;

/** An attribute of one device, or of the registry: what every front reads and writes. Both fail with ErrnoErrors. */
export interface ControlFile {
  /** Within the control directory, as in `zram0/disksize`. */
  readonly path: string;
  readonly attribute: AttributeDescription;
  /** A length that the text stays within, found without making the text. */
  maxBytes(): number;
  /** The text, in pieces. Let other work run between them. */
  read(): Iterable<string>;
  write(value: string, context?: WriteContext): Promise<void>;
}

/** Whose attributes a directory holds. */
export interface FileOwner<Owner> {
  readonly directory: string;
  readonly owner: Owner;
  isPresent(): boolean;
  noteRefusal(sentence: string): void;
}

export function asErrnoError(error: unknown): ErrnoError {
  return error instanceof ErrnoError ? error : new ErrnoError(errnoCodeOf(error) ?? 'EIO', messageOf(error));
}

function cleanValue(text: string, verbatim = false): string {
  if (Buffer.byteLength(text) > MAX_VALUE_BYTES) throw invalid(`the value is over ${MAX_VALUE_BYTES} bytes`);
  // C programs often write the terminator too.
  const value = text.replace(/\0+$/, '').replace(/\r?\n?$/, '');
  if (value.includes('\0')) throw invalid('the value contains a NUL byte');
  return verbatim ? value : value.trim();
}

/** Keeps `last_error` within a page, even if a cause names a very long path. */
function shortLine(text: string): string {
  const keptCharacters = MAX_VALUE_BYTES / 8;
  const line = text.replaceAll('\n', ' ');
  if (line.length <= 2 * keptCharacters) return line;
  return `${line.slice(0, keptCharacters)}...${line.slice(-keptCharacters)}`;
}

export function bindAttribute<Owner>(attribute: Attribute<Owner>, home: FileOwner<Owner>): ControlFile {
  const { name, read, write } = attribute;
  const presentOwner = (): Owner => {
    if (!home.isPresent()) throw new ErrnoError('ENODEV', `${home.directory} has been removed`);
    return home.owner;
  };
  return {
    path: `${home.directory}/${name}`,
    attribute,
    maxBytes: () => attribute.maxBytes?.(home.owner) ?? MAX_VALUE_BYTES,
    read() {
      if (!read) throw new ErrnoError('EACCES', `${name} is write-only`);
      const content = read(presentOwner());
      return typeof content === 'string' ? [content] : content;
    },
    async write(value, context = {}) {
      try {
        if (!write) throw new ErrnoError('EACCES', `${name} is read-only`);
        await write(presentOwner(), cleanValue(value, attribute.verbatim), context);
      } catch (error) {
        const refusal = asErrnoError(error);
        home.noteRefusal(`${name}: ${shortLine(refusal.message)} (${refusal.code})`);
        throw refusal;
      }
    },
  };
}
