import { basename, join } from 'node:path';
import {
  listKernelFolder,
  parseMountInfo,
  parseSwaps,
  readKernelFile,
  SECTOR_BYTES,
  type SwapEntry,
} from '../../linux/kernel-files.js';

/** One of the kernel's /dev/nbdX. */
export interface KernelDevice {
  readonly path: string;
  /** The process that attached it, which may be gone. Undefined while the device is free. */
  readonly clientPid: number | undefined;
  readonly sizeBytes: number;
  /** Active swap areas and mounts, of the device or its partitions. */
  readonly swaps: readonly SwapEntry[];
  readonly mountPoints: readonly string[];
  /** Devices built on it, such as `dm-0`. */
  readonly holders: readonly string[];
}

export function listNbdNames(root = '/'): string[] {
  const names = listKernelFolder(join(root, 'sys/block')).filter((name) => /^nbd\d+$/.test(name));
  return names.sort((left, right) => Number(left.slice(3)) - Number(right.slice(3)));
}

export function clientPidOf(name: string, root = '/'): number | undefined {
  const text = readKernelFile(join(root, 'sys/block', name, 'pid'));
  return text === undefined ? undefined : Number(text);
}

/** Reads /proc and /sys only. It opens no device, so the thread that serves one may call it. */
export function listKernelDevices(root = '/'): KernelDevice[] {
  const swaps = parseSwaps(readKernelFile(join(root, 'proc/swaps')) ?? '');
  const mounts = parseMountInfo(readKernelFile(join(root, 'proc/self/mountinfo')) ?? '');
  return listNbdNames(root).map((name) => {
    const folder = join(root, 'sys/block', name);
    const partitions = listKernelFolder(folder).filter((entry) => entry.startsWith(`${name}p`));
    const folders = [folder, ...partitions.map((partition) => join(folder, partition))];
    const numbers = folders.map((path) => readKernelFile(join(path, 'dev')));
    // The path is as seen from the mount namespace of whoever ran swapon, so only its end is certain.
    const isOurs = (path: string): boolean => [name, ...partitions].includes(basename(path));
    return {
      path: `/dev/${name}`,
      clientPid: clientPidOf(name, root),
      sizeBytes: Number(readKernelFile(join(folder, 'size')) ?? 0) * SECTOR_BYTES,
      swaps: swaps.filter(({ path }) => isOurs(path)),
      mountPoints: mounts
        .filter(({ deviceNumber, source }) => numbers.includes(deviceNumber) || isOurs(source))
        .map(({ mountPoint }) => mountPoint),
      holders: folders.flatMap((path) => listKernelFolder(join(path, 'holders'))),
    };
  });
}

/** How the device is in use, to follow "is"; undefined if it is not. */
export function describeUse({ swaps, mountPoints, holders }: KernelDevice): string | undefined {
  if (swaps.length > 0) return 'active swap';
  if (mountPoints.length > 0) return `mounted on ${mountPoints[0]}`;
  return holders.length > 0 ? `held by ${holders[0]}` : undefined;
}
