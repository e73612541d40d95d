import { type BigIntStats, constants } from 'node:fs';
import { type FileHandle, open, readFile, realpath, stat, unlink } from 'node:fs/promises';
import { dirname, resolve } from 'node:path';
import { type ErrnoCode, errnoCodeOf, ErrnoError, messageOf } from '../../linux/errno.js';
import { lockFile } from '../../linux/files.js';
import { PAGE_BYTES, Region } from '../../linux/memory.js';
import type { BackingFile } from './backing-store.js';
import { DirectFile, type OpenedStore } from './direct-file.js';
import { type Contents, identifyContents, reservedBlocksOf } from './signatures.js';
import { isSameStore, refuseKernelUse, refuseLoopback, sysfsFolderOf } from './store-guards.js';

const { O_CREAT, O_DIRECT, O_EXCL, O_NOCTTY, O_RDWR } = constants;
const DIRECT_ACCESS = O_RDWR | O_DIRECT | O_NOCTTY;

/** What the system's errors mean here. */
const CAUSES: Partial<Record<ErrnoCode, string>> = {
  EACCES: 'permission denied',
  EBUSY: 'it is in use: mounted, swap, part of another device, or another backing store',
  EEXIST: 'it is a symbolic link to nothing',
  EINVAL: 'it does not support direct I/O in blocks of 4096 bytes',
  ENOENT: 'its folder does not exist',
  EROFS: 'it is read-only',
};

function needsForce(code: ErrnoCode, cause: string): ErrnoError {
  return new ErrnoError(code, `${cause}; force it only if that may be lost`);
}

async function lock(handle: FileHandle): Promise<void> {
  try {
    await lockFile(handle.fd);
  } catch (error) {
    if (errnoCodeOf(error) !== 'EAGAIN') throw error;
    throw new ErrnoError('EBUSY', 'it is locked by another uzram device or another program');
  }
}

function readContents(handle: FileHandle, sizeBytes: number): Promise<Contents> {
  const { bytes } = new Region(PAGE_BYTES);
  const read = async (block: number): Promise<Buffer> => {
    if (block * PAGE_BYTES >= sizeBytes) return bytes.fill(0);
    return bytes.fill(0, (await handle.read(bytes, 0, PAGE_BYTES, block * PAGE_BYTES)).bytesRead);
  };
  return identifyContents(read, Math.floor(sizeBytes / PAGE_BYTES));
}

async function createFile(path: string): Promise<OpenedStore> {
  const folder = await realpath(dirname(path));
  if (`${folder}/`.startsWith('/dev/')) throw new ErrnoError('ENOENT', 'there is no such device');
  await refuseLoopback(folder);
  // A file system without direct I/O would make the file and then refuse it, so that is a second step.
  await (await open(path, O_RDWR | O_CREAT | O_EXCL, 0o600)).close();
  try {
    return { ...(await openExisting(path, await stat(path, { bigint: true }), false)), kind: 'temporary' };
  } catch (error) {
    // EBUSY: another device was quicker to take it.
    if (errnoCodeOf(error) !== 'EBUSY') await unlink(path);
    throw error;
  }
}

async function inspect(
  handle: FileHandle,
  status: BigIntStats,
  force: boolean,
): Promise<Pick<OpenedStore, 'kind' | 'sizeBytes'>> {
  const isDevice = status.isBlockDevice();
  const sizeBytes = isDevice
    ? Number(await readFile(`${sysfsFolderOf(status.rdev)}/size`, 'utf8')) * 512
    : Number(status.size);
  const contents = await readContents(handle, sizeBytes);
  if (!force) {
    if (contents.kind === 'signature') throw needsForce('EEXIST', `it holds ${contents.description}`);
    // An unused partition is full of old bytes, but a file that is not blank is somebody's.
    if (!isDevice && contents.kind === 'data')
      throw needsForce('EEXIST', 'it holds data that uzram did not write');
    if (!isDevice && Number(status.uid) !== process.geteuid?.() && status.uid !== 0n) {
      throw new ErrnoError(
        'EPERM',
        `it belongs to user ${status.uid}, who could read the pages; chown it, or force it`,
      );
    }
  }
  if (!isDevice && contents.kind === 'uzram' && contents.createdByUzram)
    return { kind: 'temporary', sizeBytes: 0 };
  const blockCount = Math.floor(sizeBytes / PAGE_BYTES);
  if ((isDevice || sizeBytes > 0) && blockCount <= reservedBlocksOf(blockCount).length) {
    throw new ErrnoError('EINVAL', `its ${sizeBytes} bytes leave no room for a page`);
  }
  return { kind: isDevice ? 'device' : 'file', sizeBytes };
}

async function openExisting(path: string, expected: BigIntStats, force: boolean): Promise<OpenedStore> {
  if (expected.isDirectory()) throw new ErrnoError('EISDIR', 'it is a directory');
  // Checked before the open, which can by itself block on a FIFO or act on a character device.
  if (!expected.isBlockDevice() && !expected.isFile()) {
    throw new ErrnoError('ENODEV', 'it is neither a block device nor a regular file');
  }
  await refuseLoopback(path);
  await refuseKernelUse(expected);
  const handle = await open(path, expected.isBlockDevice() ? DIRECT_ACCESS | O_EXCL : DIRECT_ACCESS);
  try {
    if (expected.isFile()) await lock(handle);
    const status = await handle.stat({ bigint: true });
    if (!isSameStore(expected, status)) throw new ErrnoError('EAGAIN', 'it was replaced while being opened');
    return { path, handle, ...(await inspect(handle, status, force)) };
  } catch (error) {
    await handle.close();
    throw error;
  }
}

/**
 * Takes a block device or a regular file for writeback, and creates a missing file. Nothing that exists is changed
 * until `prepare`. `force` gives up the store's contents; it never overrides a store that is in use or unsafe.
 */
export async function openBacking(
  givenPath: string,
  { force = false }: { force?: boolean } = {},
): Promise<BackingFile> {
  const path = resolve(givenPath);
  try {
    if (path.includes('\0')) throw new ErrnoError('EINVAL', 'its name holds a NUL byte');
    const status = await stat(path, { bigint: true }).catch((error: unknown) => {
      if (errnoCodeOf(error) !== 'ENOENT') throw error;
    });
    return new DirectFile(status ? await openExisting(path, status, force) : await createFile(path));
  } catch (error) {
    const code = errnoCodeOf(error) ?? 'EIO';
    const cause = (error instanceof ErrnoError ? undefined : CAUSES[code]) ?? messageOf(error);
    throw new ErrnoError(code, `cannot use ${path} as a backing store: ${cause}`);
  }
}
