import { constants } from 'node:fs';
import { open, stat } from 'node:fs/promises';
import { messageOf } from '../../linux/errno.js';
import { invalid, quote } from '../values.js';

const MAX_DICTIONARY_MIB = 8;

async function readBounded(path: string): Promise<Uint8Array> {
  // Merely opening a FIFO or a device can block, or set something off.
  const found = await stat(path);
  if (!found.isFile()) throw new Error('it is not a regular file');
  if (found.size === 0) throw new Error('it is empty');
  if (found.size > MAX_DICTIONARY_MIB * 2 ** 20) throw new Error(`it is over ${MAX_DICTIONARY_MIB} MiB`);
  const file = await open(path, constants.O_RDONLY | constants.O_NONBLOCK);
  try {
    const { buffer, bytesRead } = await file.read(new Uint8Array(found.size), 0, found.size, 0);
    if (bytesRead < found.size) throw new Error('it is shorter than its size says');
    return buffer;
  } finally {
    await file.close();
  }
}

/** Every failure is EINVAL, as in the kernel. */
export async function readDictionary(path: string): Promise<Uint8Array> {
  try {
    return await readBounded(path);
  } catch (error) {
    const cause = messageOf(error).replace(/^E[A-Z]+: (.*?), \w+ '.*$/s, '$1');
    throw invalid(`cannot read the dictionary ${quote(path)}: ${cause}`);
  }
}
