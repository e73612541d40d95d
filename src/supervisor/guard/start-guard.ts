// The keeper runs the start guard while a new daemon starts. It is Perl, since it has to run where Node.js cannot.

import { lstat, readlink, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { helperText } from '../../linux/helper-programs.js';
import { readKernelFile, writeKernelFile } from '../../linux/kernel-files.js';

export const START_GUARD_PERL = helperText('start-guard.pl');

export const MLOCKALL_NUMBER = { x64: 151, arm64: 230 }[process.arch as 'x64' | 'arm64'];

/**
 * Puts vm.min_free_kbytes back if a guard has left it raised, and resolves to whether it did. A value that the guard cannot
 * have set is someone else's, and stays.
 */
export async function undoKilledStartGuard(root = '/'): Promise<boolean> {
  const savedPath = join(root, 'run/uzram-start-guard');
  const settingPath = join(root, 'proc/sys/vm/min_free_kbytes');
  if ((await lstat(savedPath).catch(() => undefined))?.uid !== process.geteuid?.()) return false;
  const [own, highest] = (await readlink(savedPath)).split(' ').map(Number);
  const present = parseInt(readKernelFile(settingPath) ?? '', 10);
  const isRaised = own < present && present <= highest;
  if (isRaised) writeKernelFile(settingPath, own);
  await rm(savedPath, { force: true });
  return isRaised;
}
