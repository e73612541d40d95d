import { chmod, lstat, mkdir, readdir, readlink, realpath, rm, rmdir, writeFile } from 'node:fs/promises';
import { basename, dirname, join, resolve } from 'node:path';
import { ErrnoError } from '../linux/errno.js';
import { deviceTable, REGISTRY_DIRECTORY, registryTable } from './attributes/table.js';
import { unmountStale } from './fuse/fuse-front.js';
import { quote } from './values.js';

/** Shows that the plain files beside it are uzram's, and so may be removed. */
const MARKER = '.uzram';
const MARKER_TEXT = 'uzram keeps its control files here, and removes them when it stops.\n';
const MAX_SYMBOLIC_LINKS = 40;

/** Where a plain file's next version is written before it takes the file's place. */
export function draftPathOf(path: string): string {
  return join(dirname(path), `.${basename(path)}.new`);
}

/** Like realpath, but it works on a dead mount, and makes the parents. */
async function locate(directory: string): Promise<string> {
  let path = resolve(directory);
  await mkdir(dirname(path), { recursive: true, mode: 0o700 });
  for (let links = 0; links < MAX_SYMBOLIC_LINKS; links++) {
    path = join(await realpath(dirname(path)), basename(path));
    const target = await readlink(path).catch(() => undefined);
    if (target === undefined) return path;
    path = resolve(dirname(path), target);
  }
  throw new ErrnoError('ELOOP', `the control directory ${directory} is a loop of symbolic links`);
}

function removeIfEmpty(directory: string): Promise<void> {
  return rmdir(directory).catch(() => undefined);
}

/** Removes the attributes of `zramN` or `zram-control`, and leaves whatever else a user has put there. */
export async function removePlainDirectory(directory: string, name: string): Promise<void> {
  if (name !== REGISTRY_DIRECTORY && !/^zram\d+$/.test(name)) return;
  if (!(await lstat(join(directory, name)).catch(() => undefined))?.isDirectory()) return;
  const table = name === REGISTRY_DIRECTORY ? registryTable : deviceTable;
  const paths = table.map((attribute) => join(directory, name, attribute.name));
  for (const path of paths) {
    for (const version of [path, draftPathOf(path)]) await rm(version).catch(() => undefined);
  }
  const deepestFirst = [...new Set(paths.map(dirname))].sort((left, right) => right.length - left.length);
  for (const emptied of deepestFirst) await removeIfEmpty(emptied);
}

export async function markAsOurs(directory: string): Promise<void> {
  await writeFile(join(directory, MARKER), MARKER_TEXT, { mode: 0o600 });
}

/** Does nothing in a directory without the marker. The marker stays while anything else does. */
export async function removePlainFiles(directory: string): Promise<void> {
  const names = await readdir(directory).catch((): string[] => []);
  if (!names.includes(MARKER)) return;
  for (const name of names) await removePlainDirectory(directory, name);
  if ((await readdir(directory)).length === 1) await rm(join(directory, MARKER));
}

/**
 * Makes the control directory, or clears what an earlier front left in it, and gives its real path.
 * The caller has made sure that no other daemon uses it.
 */
export async function prepareDirectory(directory: string, isPublic: boolean): Promise<string> {
  const path = await locate(directory);
  await unmountStale(path);
  const found = await lstat(path).catch(() => undefined);
  if (!found) await mkdir(path, { mode: 0o700 });
  else if (!found.isDirectory()) throw new ErrnoError('ENOTDIR', `${directory} is not a directory`);
  else if (found.uid !== process.geteuid?.()) {
    throw new ErrnoError('EACCES', `the control directory ${directory} belongs to another user`);
  }
  await removePlainFiles(path);
  const names = await readdir(path);
  if (names.length > 0 && !names.includes(MARKER)) {
    const advice = 'name an empty or new one';
    throw new ErrnoError(
      'ENOTEMPTY',
      `the control directory ${directory} holds ${quote(names[0])}: ${advice}`,
    );
  }
  await chmod(path, isPublic ? 0o755 : 0o700);
  return path;
}
