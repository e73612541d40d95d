// Links under /run that say what a host's setting was before we changed it, so that any later process can put it back.
// They are not files, since a file's contents could be on their way to our swap.

import { readFile, readlink, rename, rm, symlink } from 'node:fs/promises';
import { join } from 'node:path';
import { errnoCodeOf } from '../linux/errno.js';

export interface SavedSetting {
  /** The host's own value. */
  readonly own: string;
  readonly ours: string;
}

const pathOf = (name: string, root: string): string => join(root, `run/uzram-${name}`);

export async function readRunLink(name: string, root = '/'): Promise<string | undefined> {
  try {
    return await readlink(pathOf(name, root));
  } catch (error) {
    if (errnoCodeOf(error) !== 'EINVAL') return undefined;
    // An earlier release, which may have turned this swap on, wrote a file.
    return (await readFile(pathOf(name, root), 'utf8').catch(() => undefined))?.trimEnd();
  }
}

/** False if there is one already. */
export async function addRunLink(name: string, text: string, root = '/'): Promise<boolean> {
  try {
    await symlink(text, pathOf(name, root));
    return true;
  } catch (error) {
    if (errnoCodeOf(error) === 'EEXIST') return false;
    throw error;
  }
}

export function removeRunLink(name: string, root = '/'): Promise<void> {
  return rm(pathOf(name, root), { force: true });
}

export async function readSaved(name: string, root = '/'): Promise<SavedSetting | undefined> {
  const [own, ours] = (await readRunLink(name, root))?.split(' ') ?? [];
  return ours === undefined ? undefined : { own, ours };
}

/** In one step, so that a crash leaves the old link or the new. */
export async function saveSetting(name: string, { own, ours }: SavedSetting, root = '/'): Promise<void> {
  const draft = join(root, `run/.uzram-${name}.${process.pid}`);
  await rm(draft, { force: true });
  await symlink(`${own} ${ours}`, draft);
  await rename(draft, pathOf(name, root));
}
