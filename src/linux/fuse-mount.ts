import { closeSync, openSync } from 'node:fs';
import { readFile } from 'node:fs/promises';
import { ErrnoError, errnoCodeOf, messageOf } from './errno.js';
import { mountWithHelper, unmountWithHelper } from './fusermount.js';
import { failureOf, libc } from './libc.js';
import { parseMountInfo } from './proc-tables.js';

const MS_NOSUID_NODEV_NOEXEC = 2 | 4 | 8;
const MNT_DETACH_NOFOLLOW = 2 | 8;

const mount = libc.func('int mount(str, str, str, unsigned long, str)') as (
  source: string,
  directory: string,
  type: string,
  flags: number,
  options: string,
) => number;
const umount2 = libc.func('int umount2(str, int)') as (directory: string, flags: number) => number;

function mountDirectly(directory: string, name: string): number {
  const fd = openSync('/dev/fuse', 'r+');
  const options = `fd=${fd},rootmode=40000,user_id=${process.getuid?.()},group_id=${process.getgid?.()}`;
  if (mount(name, directory, `fuse.${name}`, MS_NOSUID_NODEV_NOEXEC, options) === 0) return fd;
  const failure = failureOf('mount');
  closeSync(fd);
  throw failure;
}

/** Mounts a file system of type `fuse.NAME` that only this user can enter. Returns the open /dev/fuse. */
export async function mountFuse(directory: string, name: string): Promise<number> {
  try {
    return mountDirectly(directory, name);
  } catch (error) {
    if (errnoCodeOf(error) !== 'EPERM') throw error;
    return mountWithHelper(directory, name).catch((helperError: unknown) => {
      throw new ErrnoError('EPERM', `${messageOf(error)}, and ${messageOf(helperError)}`);
    });
  }
}

/** Whether the topmost mount on a directory is of type `fuse.NAME`. */
export async function isFuseMounted(directory: string, name: string): Promise<boolean> {
  const mounts = parseMountInfo(await readFile('/proc/self/mountinfo', 'utf8'));
  return mounts.findLast(({ mountPoint }) => mountPoint === directory)?.type === `fuse.${name}`;
}

/** Detaches mounts of type `fuse.NAME`, in use or not, and never any other. */
export async function unmountFuse(directory: string, name: string): Promise<void> {
  while (await isFuseMounted(directory, name)) {
    if (umount2(directory, MNT_DETACH_NOFOLLOW) !== 0) await unmountWithHelper(directory);
  }
}
