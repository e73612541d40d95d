import { readlinkSync } from 'node:fs';
import { join } from 'node:path';
import { listKernelFolder, readKernelFile } from '../../linux/kernel-files.js';
import { LOCK_SUFFIX } from '../paths.js';

function isRootsDaemon(processFolder: string): boolean {
  const words = readKernelFile(join(processFolder, 'cmdline'))?.split('\0') ?? [];
  // Whatever this finds gets the host's swap after waking, so another user's process must never pass.
  return (
    words.includes('serve') && /^Uid:\t0\t0\t/m.test(readKernelFile(join(processFolder, 'status')) ?? '')
  );
}

function lockedPathsOf(processFolder: string): string[] {
  return listKernelFolder(join(processFolder, 'fd')).flatMap((fd) => {
    try {
      const path = readlinkSync(join(processFolder, 'fd', fd));
      return path.endsWith(LOCK_SUFFIX) ? path.slice(0, -LOCK_SUFFIX.length) : [];
    } catch {
      return [];
    }
  });
}

/** The paths that root's daemons hold locks on, the socket of each among them, however they were started. */
export function findClaimedPaths(root = '/'): string[] {
  const processFolders = listKernelFolder(join(root, 'proc'))
    .filter((name) => /^\d+$/.test(name))
    .map((pid) => join(root, 'proc', pid));
  return [...new Set(processFolders.filter(isRootsDaemon).flatMap(lockedPathsOf))];
}
