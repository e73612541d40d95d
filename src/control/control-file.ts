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

export function bindAttribute<Owner>(attribute: Attribute<Owner>, home: FileOwner<Owner>): ControlFile {
  const { name, read, write } = attribute;
  const presentOwner = (): Owner => {
    if (!home.isPresent()) throw new ErrnoError('ENODEV', `${home.directory} has been removed`);
    return home.owner;
  };
  return {
    path: `${home.directory}/${name}`,
    attribute,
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
        home.noteRefusal(`${name}: ${refusal.message.replaceAll('\n', ' ')} (${refusal.code})`);
        throw refusal;
      }
    },
  };
}
