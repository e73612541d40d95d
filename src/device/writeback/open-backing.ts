import { type BigIntStats, constants } from 'node:fs';
import { readFile, realpath, stat, unlink } from 'node:fs/promises';
import { dirname, resolve } from 'node:path';
import { type ErrnoCode, errnoCodeOf, ErrnoError, messageOf } from '../../linux/errno.js';
import { lockFile, openOffThread } from '../../linux/files.js';
import { PAGE_BYTES, Region } from '../../linux/memory.js';
import { RemoteIo } from '../remote/remote-io.js';
import type { BackingFile, BackingRecord } from './backing-store.js';
import { closeFile, DirectFile, statusOf } from './direct-file.js';
import { type Contents, identifyContents, reservedBlocksOf } from './signatures.js';
import {
  isOnNetwork,
  isSameStore,
  refuseKernelUse,
  refuseLoopback,
  statIfPresent,
  sysfsFolderOf,
} from './store-guards.js';
import { localIo, type StoreIo } from './store-io.js';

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

function causeOf(error: unknown): string {
  return (error instanceof ErrnoError ? undefined : CAUSES[errnoCodeOf(error) ?? 'EIO']) ?? messageOf(error);
}

function identityOf(status: BigIntStats): string {
  return status.isBlockDevice() ? `${status.rdev}` : `${status.dev}:${status.ino}`;
}

function needsForce(code: ErrnoCode, cause: string): ErrnoError {
  return new ErrnoError(code, `${cause}; force it only if that may be lost`);
}

async function lock(fd: number): Promise<void> {
  try {
    await lockFile(fd);
  } catch (error) {
    if (errnoCodeOf(error) !== 'EAGAIN') throw error;
    throw new ErrnoError('EBUSY', 'it is locked by another uzram device or another program');
  }
}

function readContents(io: StoreIo, sizeBytes: number): Promise<Contents> {
  const { bytes } = new Region(PAGE_BYTES);
  const read = async (block: number): Promise<Buffer> => {
    if (block * PAGE_BYTES >= sizeBytes) return bytes.fill(0);
    return bytes.fill(0, await io.read(block * PAGE_BYTES, bytes));
  };
  return identifyContents(read, Math.floor(sizeBytes / PAGE_BYTES));
}

async function createFile(path: string): Promise<DirectFile> {
  const folder = await realpath(dirname(path));
  if (`${folder}/`.startsWith('/dev/')) throw new ErrnoError('ENOENT', 'there is no such device');
  await refuseLoopback(folder);
  // A file system without direct I/O would make the file and then refuse it, so that is a second step.
  await closeFile(await openOffThread(path, O_RDWR | O_CREAT | O_EXCL, 0o600));
  try {
    return await claim(path, await stat(path, { bigint: true }), false, async (io, status) => ({
      ...(await inspect(path, io, status, false)),
      kind: 'temporary',
    }));
  } catch (error) {
    // EBUSY: another device was quicker to take it.
    if (errnoCodeOf(error) !== 'EBUSY') await unlink(path);
    throw error;
  }
}

async function inspect(
  path: string,
  io: StoreIo,
  status: BigIntStats,
  force: boolean,
): Promise<BackingRecord> {
  const isDevice = status.isBlockDevice();
  const sizeBytes = isDevice
    ? Number(await readFile(`${sysfsFolderOf(status.rdev)}/size`, 'utf8')) * 512
    : Number(status.size);
  const contents = await readContents(io, sizeBytes);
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
  const found = { path, identity: identityOf(status), prepared: false };
  if (!isDevice && contents.kind === 'uzram' && contents.createdByUzram)
    return { ...found, kind: 'temporary', sizeBytes: 0, blockCount: 0 };
  const blockCount = Math.floor(sizeBytes / PAGE_BYTES);
  if ((isDevice || sizeBytes > 0) && blockCount <= reservedBlocksOf(blockCount).length) {
    throw new ErrnoError('EINVAL', `its ${sizeBytes} bytes leave no room for a page`);
  }
  return { ...found, kind: isDevice ? 'device' : 'file', sizeBytes, blockCount };
}

/** Opens a store exclusively, and keeps it if `accept` does not throw. */
async function claim(
  path: string,
  expected: BigIntStats,
  isMarkedRemote: boolean,
  accept: (io: StoreIo, status: BigIntStats) => Promise<BackingRecord>,
): Promise<DirectFile> {
  if (expected.isDirectory()) throw new ErrnoError('EISDIR', 'it is a directory');
  // Checked before the open, which can by itself block on a FIFO or act on a character device.
  if (!expected.isBlockDevice() && !expected.isFile()) {
    throw new ErrnoError('ENODEV', 'it is neither a block device nor a regular file');
  }
  await refuseLoopback(path);
  await refuseKernelUse(expected);
  const fd = await openOffThread(path, expected.isBlockDevice() ? DIRECT_ACCESS | O_EXCL : DIRECT_ACCESS);
  let io = localIo(fd);
  try {
    if (expected.isFile()) await lock(fd);
    const status = await statusOf(fd);
    if (!isSameStore(expected, status)) throw new ErrnoError('EAGAIN', 'it was replaced while being opened');
    if (isMarkedRemote || (await isOnNetwork(status))) io = new RemoteIo(fd, path);
    const record = await accept(io, status);
    return new DirectFile(fd, io.remote ? { ...record, isRemote: true } : record, io);
  } catch (error) {
    await io.close();
    await closeFile(fd);
    throw error;
  }
}

/**
 * Takes a block device or a regular file for writeback, and creates a missing file. Nothing that exists is changed
 * until `prepare`. `force` gives up the store's contents; it never overrides a store that is in use or unsafe.
 */
export async function openBacking(
  givenPath: string,
  { force = false, remote = false }: { force?: boolean; remote?: boolean } = {},
): Promise<BackingFile> {
  const path = resolve(givenPath);
  try {
    if (path.includes('\0')) throw new ErrnoError('EINVAL', 'its name holds a NUL byte');
    const status = await stat(path, { bigint: true }).catch((error: unknown) => {
      if (errnoCodeOf(error) !== 'ENOENT') throw error;
    });
    if (!status && remote) throw new ErrnoError('ENOENT', 'it does not exist');
    if (!status) return await createFile(path);
    return await claim(path, status, remote, (io, opened) => inspect(path, io, opened, force));
  } catch (error) {
    throw new ErrnoError(
      errnoCodeOf(error) ?? 'EIO',
      `cannot use ${path} as a backing store: ${causeOf(error)}`,
    );
  }
}

async function reopenByPath(record: BackingRecord): Promise<DirectFile> {
  const { path, identity, prepared, blockCount } = record;
  const expected = await statIfPresent(path);
  if (!expected) throw new ErrnoError('ENOENT', 'it is gone');
  const replaced = new ErrnoError('ESTALE', 'something else has taken its place');
  if (identityOf(expected) !== identity) throw replaced;
  // Device and inode numbers are given out again, so the contents must agree too.
  return claim(path, expected, record.isRemote === true, async (io, status) => {
    if (!prepared) await inspect(path, io, status, false);
    else if ((await readContents(io, blockCount * PAGE_BYTES)).kind !== 'uzram') throw replaced;
    return record;
  });
}

/** It keeps the record, so that the next daemon tries the store again. */
function lostStore(record: BackingRecord, cause: string): BackingFile {
  const fail = (): Promise<void> => Promise.reject(new ErrnoError('EIO', cause));
  const { path, blockCount } = record;
  return {
    ...{
      path,
      record,
      blockCount,
      reservedBlocks: reservedBlocksOf(blockCount),
      fd: undefined,
      isLost: true,
    },
    ...{ prepare: fail, read: fail, write: fail, close: () => Promise.resolve() },
  };
}

/**
 * Takes over the store that an earlier daemon had, and changes nothing on it. With that daemon's descriptor the claim
 * has no gap, and the path does not matter. If the store cannot be had, the result fails all I/O.
 */
export async function reopenBacking(
  record: BackingRecord,
  onFault: (message: string) => void,
  heldFd?: number,
): Promise<BackingFile> {
  try {
    const status = heldFd === undefined ? undefined : await statusOf(heldFd);
    if (heldFd === undefined || !status || identityOf(status) !== record.identity)
      return await reopenByPath(record);
    // An earlier release took every store for a local one.
    if (!record.isRemote && !(await isOnNetwork(status))) return new DirectFile(heldFd, record);
    const io = new RemoteIo(heldFd, record.path);
    // So that an outage shows before a request runs into it.
    if (record.prepared) io.read(0, new Uint8Array(PAGE_BYTES)).catch(() => {});
    return new DirectFile(heldFd, { ...record, isRemote: true }, io);
  } catch (error) {
    const cause = `the backing store could not be opened again: ${causeOf(error)}`;
    onFault(`${record.path}: ${cause}; reading a page that was on it gives an I/O error`);
    return lostStore(record, cause);
  }
}
