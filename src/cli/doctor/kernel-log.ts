import { closeSync, constants, openSync, readSync } from 'node:fs';
import { join } from 'node:path';

/** The kernel's log, as far as this user may read it. /dev/kmsg gives a record for each read, and then EAGAIN. */
export function readKernelLog(root: string): string {
  const record = Buffer.alloc(8192);
  let text = '';
  let fd: number | undefined;
  try {
    fd = openSync(join(root, 'dev/kmsg'), constants.O_RDONLY | constants.O_NONBLOCK);
    for (let length; (length = readSync(fd, record)) > 0;) text += record.toString('latin1', 0, length);
  } catch {
    // The end of the log, or no permission.
  }
  if (fd !== undefined) closeSync(fd);
  return text;
}

/**
 * Whether a swap area discards the clusters that it frees; undefined if the log no longer says. The kernel tells
 * this nowhere but in the letters that end its "Adding swap" message, where `c` stands for it.
 */
export function swapDiscards(kernelLog: string, swapPath: string): boolean | undefined {
  const messages = [...kernelLog.matchAll(/Adding \d+k swap on (\S+)\. .* across:\d+k ?(\w*)/g)];
  return messages.findLast(([, path]) => path === swapPath)?.[2].includes('c');
}
