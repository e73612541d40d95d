import { release, totalmem, version } from 'node:os';
import { join } from 'node:path';
import { messageOf } from '../linux/errno.js';
import {
  compareRelease,
  patchLevelOf,
  readKernelFile,
  sizeField,
  writeKernelFile,
} from '../linux/kernel-files.js';
import { listKernelDevices } from './kernel-devices.js';
import { readRunLink, readSaved, removeRunLink, saveSetting } from './saved-settings.js';

/** The sysctls under `vm` that are changed for as long as the host swaps to us. */
const NAMES = ['min_free_kbytes', 'page-cluster', 'swappiness'] as const;
type Name = (typeof NAMES)[number];

/** Up to 32 pages in one read, the most that the kernel reads ahead. It reads fewer where they go unused. */
const PAGE_CLUSTER = 5;

const RESERVE_KIB = 16_384;
/** The kernel has several huge pages on their way at once, and frees none of which any part was refused. */
const ZONE_RESERVE_KIB = RESERVE_KIB + 8192;
/** A host that swaps has next to nothing available, and frees this much in a second all the same. */
const MIN_STEP_KIB = 1024;

const settingPath = (name: Name): string => `/proc/sys/vm/${name}`;

/** The share of vm.min_free_kbytes that real-time tasks may use. It grew in Linux 6.3, and in 6.1.116. */
export function realTimeShare(kernelRelease = release(), kernelVersion = version()): number {
  const hasGrown =
    compareRelease(kernelRelease, [6, 3]) >= 0 ||
    (compareRelease(kernelRelease, [6, 1]) === 0 && patchLevelOf(kernelRelease, kernelVersion) >= 116);
  return hasGrown ? 1 / 2 : 1 / 4;
}

/** So much that the real-time share is `reserveKiB`, which is all that the daemon has when memory runs out. */
export function wantedMinFreeKiB(
  memoryBytes = totalmem(),
  share = realTimeShare(),
  reserveKiB = RESERVE_KIB,
): number {
  return Math.floor(Math.min(reserveKiB, memoryBytes / 1024 / 32) / share);
}

export function minFreeBytes(root = '/'): number {
  return Number(readKernelFile(join(root, settingPath('min_free_kbytes'))) ?? 0) * 1024;
}

function change(name: Name, wanted: number, verb: string): void {
  const present = readKernelFile(settingPath(name)) ?? '';
  const saved = readSaved(`vm-${name}`);
  try {
    writeKernelFile(settingPath(name), wanted);
  } catch (error) {
    throw new Error(`cannot ${verb} vm.${name} to ${wanted}: ${messageOf(error)}`, { cause: error });
  }
  saveSetting(`vm-${name}`, { own: saved?.ours === present ? saved.own : present, ours: String(wanted) });
}

function restore(name: Name): void {
  const saved = readSaved(`vm-${name}`);
  if (saved === undefined) return;
  if (readKernelFile(settingPath(name)) === saved.ours) writeKernelFile(settingPath(name), saved.own);
  removeRunLink(`vm-${name}`);
}

/** For a host that has our swap. Undefined brings its own value back. */
export function applySwappiness(swappiness: number | undefined): void {
  if (swappiness === undefined) restore('swappiness');
  else change('swappiness', swappiness, 'set');
}

/** Never lowers it. Returns whether it was too low. */
function raise(name: Name, wanted: number): boolean {
  if (Number(readKernelFile(settingPath(name))) >= wanted) return false;
  change(name, wanted, 'raise');
  return true;
}

export function raiseMinFree(): boolean {
  return raise('min_free_kbytes', wantedMinFreeKiB());
}

/**
 * Raises it further, until the zone that may be the daemon's last has a reserve of its own. Call it every second. A
 * step beyond the memory that is available would leave the daemon none.
 */
export function growMinFree(lastingShare: number, memoryBytes = totalmem()): void {
  const presentKiB = minFreeBytes() / 1024;
  const wantedKiB = wantedMinFreeKiB(memoryBytes, realTimeShare(), ZONE_RESERVE_KIB / lastingShare);
  // The start guard's value would be taken for the host's own.
  if (presentKiB >= wantedKiB || readRunLink('start-guard') !== undefined) return;
  const availableKiB = sizeField(readKernelFile('/proc/meminfo'), 'MemAvailable') / 1024;
  raise(
    'min_free_kbytes',
    Math.floor(Math.min(wantedKiB, presentKiB + Math.max(MIN_STEP_KIB, availableKiB / 2))),
  );
}

/** Returns a sentence for each that the kernel refused: that only costs speed. */
export function tuneVmSettings(swappiness: number | undefined): string[] {
  const steps = [
    // A request costs far more than a page does.
    () => raise('page-cluster', PAGE_CLUSTER),
    () => swappiness !== undefined && change('swappiness', swappiness, 'set'),
  ];
  return steps.flatMap((step) => {
    try {
      step();
      return [];
    } catch (error) {
      return [messageOf(error)];
    }
  });
}

/** Leaves all alone while any NBD or ublk device is swap, and each that someone else has set since. */
export function restoreVmSettings(): void {
  // First, since the saved values may be in that very swap.
  if (listKernelDevices().some(({ swaps }) => swaps.length > 0)) return;
  NAMES.forEach(restore);
}
