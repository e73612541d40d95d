import { listKernelFolder, readKernelFile, SECTOR_BYTES } from '../../linux/kernel-files.js';
import type { Peer } from '../exports.js';

/** Ask before the handshake ends. Unlike a process's arguments, its name is not in memory that can be in swap. */
export function isNbdClientProgram({ pid }: Peer): boolean {
  return pid !== undefined && readKernelFile(`/proc/${pid}/comm`) === 'nbd-client';
}

/** Whether the peer gave its socket to this host's kernel. Without a process ID, only the size is left to go by. */
export function hasAttachedDevice({ pid }: Peer, sizeBytes: number): boolean {
  return listKernelFolder('/sys/block').some((name) => {
    const attacher = name.startsWith('nbd') ? readKernelFile(`/sys/block/${name}/pid`) : undefined;
    if (attacher === undefined) return false;
    if (pid !== undefined) return Number(attacher) === pid;
    return Number(readKernelFile(`/sys/block/${name}/size`)) * SECTOR_BYTES === sizeBytes;
  });
}
