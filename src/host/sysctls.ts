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

/** Each save builds on the one before it. */
let saving: Promise<unknown> = Promise.resolve();

/** The new value is in effect as soon as this returns its promise. */
async function change(name: Name, wanted: number, verb: string): Promise<void> {
  const present = readKernelFile(settingPath(name)) ?? '';
  try {
    writeKernelFile(settingPath(name), wanted);
  } catch (error) {
    throw new Error(`cannot ${verb} vm.${name} to ${wanted}: ${messageOf(error)}`, { cause: error });
  }
  const save = async (): Promise<void> => {
    const saved = await readSaved(`vm-${name}`);
    await saveSetting(`vm-${name}`, {
      own: saved?.ours === present ? saved.own : present,
      ours: String(wanted),
    });
  };
  await (saving = saving.then(save, save));
}

async function restore(name: Name): Promise<void> {
  await saving.catch(() => {});
  const saved = await readSaved(`vm-${name}`);
  if (saved === undefined) return;
  if (readKernelFile(settingPath(name)) === saved.ours) writeKernelFile(settingPath(name), saved.own);
  await removeRunLink(`vm-${name}`);
}

/** For a host that has our swap. Undefined brings its own value back. */
export function applySwappiness(swappiness: number | undefined): Promise<void> {
  return swappiness === undefined ? restore('swappiness') : change('swappiness', swappiness, 'set');
}

/** Never lowers it. Resolves to whether it was too low. */
async function raise(name: Name, wanted: number): Promise<boolean> {
  if (Number(readKernelFile(settingPath(name))) >= wanted) return false;
  await change(name, wanted, 'raise');
  return true;
}

export function raiseMinFree(): Promise<boolean> {
  return raise('min_free_kbytes', wantedMinFreeKiB());
}

/**
 * Raises it further, until the zone that may be the daemon's last has a reserve of its own. Call it every second. A
 * step beyond the memory that is available would leave the daemon none.
 */
export async function growMinFree(lastingShare: number, memoryBytes = totalmem()): Promise<void> {
  const presentKiB = minFreeBytes() / 1024;
  const wantedKiB = wantedMinFreeKiB(memoryBytes, realTimeShare(), ZONE_RESERVE_KIB / lastingShare);
  // The start guard's value would be taken for the host's own.
  if (presentKiB >= wantedKiB || (await readRunLink('start-guard')) !== undefined) return;
  const availableKiB = sizeField(readKernelFile('/proc/meminfo'), 'MemAvailable') / 1024;
  await raise(
    'min_free_kbytes',
    Math.floor(Math.min(wantedKiB, presentKiB + Math.max(MIN_STEP_KIB, availableKiB / 2))),
  );
}

/** Resolves to a sentence for each that the kernel refused: that only costs speed. */
export async function tuneVmSettings(swappiness: number | undefined): Promise<string[]> {
  const outcomes = await Promise.allSettled([
    // A request costs far more than a page does.
    raise('page-cluster', PAGE_CLUSTER),
    swappiness === undefined ? undefined : change('swappiness', swappiness, 'set'),
  ]);
  return outcomes.flatMap((outcome) => (outcome.status === 'rejected' ? messageOf(outcome.reason) : []));
}

/** Leaves all alone while any NBD or ublk device is swap, and each that someone else has set since. */
export async function restoreVmSettings(): Promise<void> {
  // First, since the saved values may be in that very swap.
  if (listKernelDevices().some(({ swaps }) => swaps.length > 0)) return;
  for (const name of NAMES) await restore(name);
}
