import { closeSync, lstatSync, openSync, readdirSync, readlinkSync, readSync, statSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { errnoCodeOf, messageOf } from '../linux/errno.js';
import { type IniFile, parseIni, SettingError } from './ini.js';
import { SYSTEM_CONFIG_PATH } from './paths.js';

const MAX_FILE_BYTES = 256 * 1024;
const MAX_PATH_STEPS = 4096;
const STICKY = 0o1000;
const WRITABLE_BY_OTHERS = 0o022;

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

function parseFile(path: string): IniFile {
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

/** Follows a path as the kernel does, and tells of the first step that another user could change. */
function findWeakStep(path: string): string | undefined {
  const steps = ['/', ...(path.startsWith('/') ? path : `${process.cwd()}/${path}`).split('/')];
  let directory = '/';
  for (let count = 0; steps.length > 0; count++) {
    if (count > MAX_PATH_STEPS) return 'its path has too many links';
    const current = resolve(directory, steps.shift() ?? '');
    const found = lstatSync(current);
    if (found.uid !== 0 && found.uid !== process.geteuid?.())
      return `${current} belongs to user ${found.uid}`;
    if (found.isSymbolicLink()) {
      const target = readlinkSync(current);
      steps.unshift(...(target.startsWith('/') ? ['/'] : []), ...target.split('/'));
      continue;
    }
    // In a folder such as /tmp, only the owner of an entry can replace it, and the next step checks the owner.
    const isSticky = found.isDirectory() && (found.mode & STICKY) !== 0;
    if ((found.mode & WRITABLE_BY_OTHERS) !== 0 && !isSticky) {
      return `others can write to ${current} (chmod go-w ends that)`;
    }
    directory = current;
  }
  return undefined;
}

function reasonToDistrust(path: string): string | undefined {
  try {
    return statSync(path).isFile() ? findWeakStep(path) : `${path} is not a regular file`;
  } catch (error) {
    return messageOf(error);
  }
}

/** A file with commands is refused unless nobody but root and our own user could have put them there. */
export function readConfigFile(path: string): IniFile {
  const file = parseFile(path);
  if (file.commands.length === 0) return file;
  const reason = reasonToDistrust(path);
  // Read again, as what was read before the check may have come from a file that has since been swapped.
  if (reason === undefined) return parseFile(path);
  throw new SettingError(
    file.commands[0].origin,
    `commands run only from a file that nobody but root or this user can change, and ${reason}`,
  );
}
