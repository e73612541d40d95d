import { basename } from 'node:path';
import { messageOf } from '../../linux/errno.js';
import { writeKernelFile } from '../../linux/kernel-files.js';

export const QUEUE_SETTINGS: readonly (readonly [name: string, value: string | number])[] = [
  ['scheduler', 'none'],
  ['rotational', 0],
  // The daemon keeps a copy of each write that waits for room, out of its reserve: these make that 4 MiB.
  ['max_sectors_kb', 128],
  ['nr_requests', 32],
];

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
