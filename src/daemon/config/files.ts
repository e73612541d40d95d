import { closeSync, openSync, readdirSync, readSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { errnoCodeOf, messageOf } from '../../linux/errno.js';
import { SYSTEM_CONFIG_PATH } from '../paths.js';
import { parseIni, SettingError, type IniSection } from './ini.js';

const MAX_FILE_BYTES = 256 * 1024;

/** As for systemd's own files: a drop-in hides one of the same name in an earlier directory. */
const SYSTEM_DROP_IN_DIRECTORIES = ['/usr/lib', '/usr/local/lib', '/etc', '/run'].map((base) =>
  join(base, 'uzram.conf.d'),
);

const READ_FAILURES: Readonly<Record<string, string>> = {
  ENOENT: 'no such file',
  EISDIR: 'this is a directory, not a configuration file',
  EACCES: 'no permission to read it',
};

function unreadable(path: string, error: unknown): SettingError {
  return new SettingError(path, READ_FAILURES[errnoCodeOf(error) ?? ''] ?? messageOf(error));
}

function namesIn(directory: string): string[] {
  try {
    return readdirSync(directory);
  } catch (error) {
    if (errnoCodeOf(error) === 'ENOENT' || errnoCodeOf(error) === 'ENOTDIR') return [];
    throw unreadable(directory, error);
  }
}

/** The drop-ins of a configuration file, in the order in which they apply. */
export function findDropIns(configPath: string, root = '/'): string[] {
  const isSystem = resolve(configPath) === join(root, SYSTEM_CONFIG_PATH);
  const directories = isSystem
    ? SYSTEM_DROP_IN_DIRECTORIES.map((path) => join(root, path))
    : [`${configPath}.d`];
  const pathsByName = new Map<string, string>();
  for (const directory of directories) {
    for (const name of namesIn(directory)) {
      if (name.endsWith('.conf') && !name.startsWith('.')) pathsByName.set(name, join(directory, name));
    }
  }
  return [...pathsByName].sort(([left], [right]) => (left < right ? -1 : 1)).map(([, path]) => path);
}

/** Reads up to one byte past the limit, so that a pipe works and a device given by mistake ends. */
function readBounded(path: string): Buffer {
  const buffer = Buffer.alloc(MAX_FILE_BYTES + 1);
  const fd = openSync(path, 'r');
  try {
    let length = 0;
    let count: number;
    do {
      count = readSync(fd, buffer, length, buffer.length - length, null);
      length += count;
    } while (count > 0 && length < buffer.length);
    return buffer.subarray(0, length);
  } finally {
    closeSync(fd);
  }
}

export function readSections(path: string): IniSection[] {
  let bytes: Buffer;
  try {
    bytes = readBounded(path);
  } catch (error) {
    throw unreadable(path, error);
  }
  if (bytes.length > MAX_FILE_BYTES) {
    throw new SettingError(path, `a configuration file holds at most ${MAX_FILE_BYTES / 1024} KiB`);
  }
  return parseIni(bytes, path);
}
