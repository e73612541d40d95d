import { closeSync, openSync } from 'node:fs';
import { readFile } from 'node:fs/promises';
import { errnoCodeOf, ErrnoError, messageOf } from './errno.js';
import { runProgram } from './exec.js';
import { openOffThread } from './files.js';
import { parseMountInfo } from './kernel-files.js';
import { callOffThread, checkedOffThread, libc } from './libc.js';
import { messagePair, receiveMessage } from './messages.js';

const HELPER = 'fusermount3';
const HELPER_TIMEOUT_MS = 10_000;

async function runHelper(helperArguments: string[], fds: number[] = []): Promise<void> {
  const { failure } = await runProgram([HELPER, ...helperArguments], {
    environment: { ...process.env, _FUSE_COMMFD: '3' },
    fds,
    timeoutMs: HELPER_TIMEOUT_MS,
  }).catch((error: unknown) => {
    throw errnoCodeOf(error) === 'ENOENT' ? new ErrnoError('ENOENT', `${HELPER} is not installed`) : error;
  });
  if (failure !== undefined) throw new ErrnoError('EPERM', failure);
}

/** Mounts through FUSE's setuid helper, which needs no privilege. Returns the open /dev/fuse. */
export async function mountWithHelper(directory: string, name: string, moreOptions = ''): Promise<number> {
  const fds = messagePair();
  try {
    await runHelper(['-o', `noexec,fsname=${name},subtype=${name}${moreOptions}`, '--', directory], [fds[1]]);
    const fd = receiveMessage(fds[0])?.fds.at(0);
    if (fd === undefined) throw new ErrnoError('EPROTO', `${HELPER} did not hand over /dev/fuse`);
    return fd;
  } finally {
    for (const fd of fds) closeSync(fd);
  }
}

export function unmountWithHelper(directory: string): Promise<void> {
  return runHelper(['-u', '-z', '--', directory]);
}

const MS_NOSUID_NODEV_NOEXEC = 2 | 4 | 8;
const MNT_DETACH_NOFOLLOW = 2 | 8;

const mount = libc.func('int mount(str, str, str, unsigned long, str)');
const umount2 = libc.func('int umount2(str, int)');

async function mountDirectly(directory: string, name: string, moreOptions: string): Promise<number> {
  const fd = await openOffThread('/dev/fuse', 'r+');
  const options = `fd=${fd},rootmode=40000,user_id=${process.getuid?.()},group_id=${process.getgid?.()}${moreOptions}`;
  try {
    await checkedOffThread('mount', mount, name, directory, `fuse.${name}`, MS_NOSUID_NODEV_NOEXEC, options);
    return fd;
  } catch (error) {
    closeSync(fd);
    throw error;
  }
}

/** Mounts a file system of type `fuse.NAME`, which checks permissions by itself. Returns the open /dev/fuse. */
export async function mountFuse(directory: string, name: string, allowsOthers = false): Promise<number> {
  const moreOptions = allowsOthers ? ',allow_other' : '';
  try {
    return await mountDirectly(directory, name, moreOptions);
  } catch (error) {
    if (errnoCodeOf(error) !== 'EPERM') throw error;
    return mountWithHelper(directory, name, moreOptions).catch((helperError: unknown) => {
      throw new ErrnoError('EPERM', `${messageOf(error)}, and ${messageOf(helperError)}`);
    });
  }
}

const POLLPRI = 2;

const poll = libc.func('int poll(void *, unsigned long, int)') as (
  entries: Int32Array,
  count: number,
  timeoutMs: number,
) => number;

/** Tells whether anything has been mounted or unmounted. Unlike reading the table, asking never waits for a lock. */
export class MountChanges {
  private readonly fd = openSync('/proc/self/mountinfo', 'r');

  /** Since the last call. */
  take(): boolean {
    return poll(Int32Array.of(this.fd, POLLPRI), 1, 0) !== 0;
  }

  close(): void {
    closeSync(this.fd);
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
    if ((await callOffThread(umount2, [directory, MNT_DETACH_NOFOLLOW])) !== 0)
      await unmountWithHelper(directory);
  }
}
