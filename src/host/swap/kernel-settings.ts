import { readlinkSync, rmSync, symlinkSync } from 'node:fs';
import { totalmem } from 'node:os';
import { basename, join } from 'node:path';
import { errnoCodeOf, messageOf } from '../../linux/errno.js';
import { readKernelFile, writeKernelFile } from '../../linux/kernel-files.js';
import { type KernelDevice, listKernelDevices } from '../attach/kernel-devices.js';

/** The sysctls under `vm` that are changed for as long as the host swaps to us. */
const NAMES = ['min_free_kbytes', 'page-cluster'] as const;
type Name = (typeof NAMES)[number];

/**
 * The kernel reads ahead up to two to this power of pages, and fewer where they go unused. That pays on NBD, where a
 * request costs far more than a page does.
 */
const PAGE_CLUSTER = { nbd: 5, ublk: 0 };

const settingPath = (name: Name): string => `/proc/sys/vm/${name}`;

/**
 * Holds the host's own value and ours, for as long as ours applies. It is the text of a link, since the serving
 * thread writes it, and a file's contents could be on their way to our swap.
 */
const savedPath = (name: Name): string => `/run/uzram-vm-${name}`;

/** Real-time tasks may use half of vm.min_free_kbytes, and that is all the daemon has when memory runs out. */
export function wantedMinFreeKiB(memoryBytes = totalmem()): number {
  return Math.min(32_768, Math.floor(memoryBytes / 1024 / 16));
}

export function minFreeBytes(root = '/'): number {
  return Number(readKernelFile(join(root, settingPath('min_free_kbytes'))) ?? 0) * 1024;
}

function readSaved(name: Name): string | undefined {
  try {
    return readlinkSync(savedPath(name));
  } catch {
    // An earlier release, which may have turned this swap on, wrote a file.
    return readKernelFile(savedPath(name));
  }
}

function change(name: Name, wanted: number): void {
  const present = readKernelFile(settingPath(name));
  const [saved, ours] = readSaved(name)?.split(' ') ?? [];
  try {
    writeKernelFile(settingPath(name), wanted);
  } catch (error) {
    throw new Error(`cannot set vm.${name} to ${wanted}: ${messageOf(error)}`, { cause: error });
  }
  rmSync(savedPath(name), { force: true });
  try {
    symlinkSync(`${present === ours ? saved : present} ${wanted}`, savedPath(name));
  } catch (error) {
    // The daemon and `uzram swapon` may both be at it.
    if (errnoCodeOf(error) !== 'EEXIST') throw error;
  }
}

/** Never lowers it. Returns whether it was too low. */
export function raiseMinFree(): boolean {
  const isTooLow = minFreeBytes() < wantedMinFreeKiB() * 1024;
  if (isTooLow) change('min_free_kbytes', wantedMinFreeKiB());
  return isTooLow;
}

/** For a device that is about to be swap. Returns a sentence if the kernel refused: that only costs speed. */
export function tuneReadAhead(device: KernelDevice): string[] {
  // The setting is the whole host's, and NBD has more to lose.
  const hasNbdSwap = listKernelDevices().some(
    ({ transport, swaps }) => transport === 'nbd' && swaps.length > 0,
  );
  const wanted = PAGE_CLUSTER[hasNbdSwap ? 'nbd' : device.transport];
  try {
    if (Number(readKernelFile(settingPath('page-cluster'))) !== wanted) change('page-cluster', wanted);
    return [];
  } catch (error) {
    return [messageOf(error)];
  }
}

/** Leaves all alone while any NBD or ublk device is swap, and each that someone else has set since. */
export function restoreVmSettings(): void {
  // First, since the saved values may be in that very swap.
  if (listKernelDevices().some(({ swaps }) => swaps.length > 0)) return;
  for (const name of NAMES) {
    const [own, ours] = readSaved(name)?.split(' ') ?? [];
    if (ours === undefined) continue;
    if (readKernelFile(settingPath(name)) === ours) writeKernelFile(settingPath(name), own);
    rmSync(savedPath(name), { force: true });
  }
}

export const QUEUE_SETTINGS: readonly (readonly [name: string, value: string | number])[] = [
  ['scheduler', 'none'],
  ['rotational', 0],
  // The daemon keeps a copy of each write that waits for room, out of its reserve: these make that 4 MiB.
  ['max_sectors_kb', 128],
  ['nr_requests', 32],
];

/** Returns a sentence for each setting that the kernel refused. A ublk device is made with the right ones. */
export function tuneQueue({ path: devicePath, transport }: KernelDevice): string[] {
  if (transport === 'ublk') return [];
  return QUEUE_SETTINGS.flatMap(([name, value]) => {
    try {
      writeKernelFile(`/sys/block/${basename(devicePath)}/queue/${name}`, value);
      return [];
    } catch (error) {
      return [`cannot set ${name} of ${devicePath} to ${value}: ${messageOf(error)}`];
    }
  });
}
