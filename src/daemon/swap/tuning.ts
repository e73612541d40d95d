import { rmSync, writeFileSync } from 'node:fs';
import { totalmem } from 'node:os';
import { basename, join } from 'node:path';
import { messageOf } from '../../linux/errno.js';
import { readKernelFile, writeKernelFile } from '../../linux/kernel-files.js';
import { listNbdDevices } from './nbd-devices.js';

const MIN_FREE_PATH = '/proc/sys/vm/min_free_kbytes';

/** Holds the host's own value and ours, for as long as ours applies. */
const SAVED_MIN_FREE_PATH = '/run/uzram-min-free-kbytes';

const QUEUE_SETTINGS: readonly (readonly [name: string, value: string | number])[] = [
  ['scheduler', 'none'],
  ['rotational', 0],
  // The daemon keeps a copy of each write that waits for room, out of its reserve: these make that 4 MiB.
  ['max_sectors_kb', 128],
  ['nr_requests', 32],
];

/** Real-time tasks may use half of vm.min_free_kbytes, and that is all the daemon has when memory runs out. */
export function wantedMinFreeKiB(memoryBytes = totalmem()): number {
  return Math.min(32_768, Math.floor(memoryBytes / 1024 / 16));
}

/** Returns a sentence for each setting that the kernel refused. */
export function tuneQueue(devicePath: string): string[] {
  return QUEUE_SETTINGS.flatMap(([name, value]) => {
    try {
      writeKernelFile(`/sys/block/${basename(devicePath)}/queue/${name}`, value);
      return [];
    } catch (error) {
      return [`cannot set ${name} of ${devicePath} to ${value}: ${messageOf(error)}`];
    }
  });
}

export function minFreeBytes(root = '/'): number {
  return Number(readKernelFile(join(root, MIN_FREE_PATH)) ?? 0) * 1024;
}

/** Never lowers it. */
export function raiseMinFree(): void {
  const presentKiB = minFreeBytes() / 1024;
  const wantedKiB = wantedMinFreeKiB();
  if (presentKiB >= wantedKiB) return;
  try {
    writeKernelFile(MIN_FREE_PATH, wantedKiB);
  } catch (error) {
    throw new Error(`cannot raise vm.min_free_kbytes to ${wantedKiB}: ${messageOf(error)}`, { cause: error });
  }
  writeFileSync(SAVED_MIN_FREE_PATH, `${presentKiB} ${wantedKiB}\n`);
}

/** Leaves it alone while any NBD device is swap, and if someone else has set it since. */
export function restoreMinFree(): void {
  // First, since the saved value may be in that very swap.
  if (listNbdDevices().some(({ swaps }) => swaps.length > 0)) return;
  const [ownKiB, raisedKiB] = readKernelFile(SAVED_MIN_FREE_PATH)?.split(' ') ?? [];
  if (raisedKiB === undefined) return;
  if (readKernelFile(MIN_FREE_PATH) === raisedKiB) writeKernelFile(MIN_FREE_PATH, ownKiB);
  rmSync(SAVED_MIN_FREE_PATH, { force: true });
}
