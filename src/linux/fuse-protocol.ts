// The part of FUSE's wire format, version 7, that a tree of small synthetic files needs. See <linux/fuse.h>.

import { SECTOR_BYTES } from './kernel-files.js';

export const Opcode = {
  lookup: 1,
  forget: 2,
  getAttributes: 3,
  setAttributes: 4,
  symlink: 6,
  makeNode: 8,
  makeDirectory: 9,
  unlink: 10,
  removeDirectory: 11,
  rename: 12,
  link: 13,
  open: 14,
  read: 15,
  write: 16,
  statFileSystem: 17,
  release: 18,
  init: 26,
  openDirectory: 27,
  readDirectory: 28,
  releaseDirectory: 29,
  access: 34,
  create: 35,
  interrupt: 36,
  destroy: 38,
  batchForget: 42,
} as const;

export const ROOT_NODE = 1n;
const MAX_WRITE_BYTES = 16384;
export const REQUEST_BUFFER_BYTES = MAX_WRITE_BYTES + 4096;

const MAJOR_VERSION = 7;
const MINOR_VERSION = 31;
const INIT_ATOMIC_TRUNCATE_BIG_WRITES = (1 << 3) | (1 << 5);
/** Otherwise a lookup that waits for its answer holds up all others in its directory. */
const INIT_PARALLEL_LOOKUPS = 1 << 18;
const OPEN_DIRECT_IO = 1;
const GET_ATTRIBUTES_HAS_HANDLE = 1;
const SET_MODE_OR_OWNER = 0b111;
const REQUEST_HEADER_BYTES = 40;
const REPLY_HEADER_BYTES = 16;
const WRITE_HEADER_BYTES = 40;
const DIRECTORY_ENTRY_HEADER_BYTES = 24;
const BLOCK_BYTES = 4096;

export interface FuseRequest {
  readonly opcode: number;
  readonly id: bigint;
  readonly node: bigint;
  readonly userId: number;
  /** The calling thread; 0 if it is outside our PID namespace. */
  readonly threadId: number;
  readonly body: Buffer;
}

export interface NodeStatus {
  readonly inode: number;
  /** The type and the permissions. */
  readonly mode: number;
  readonly sizeBytes: number;
  readonly modifiedAtSeconds: number;
}

export interface DirectoryEntry {
  readonly name: string;
  readonly status: NodeStatus;
}

/** Little-endian fields, one after another: a number takes 32 bits, and a bigint 64. */
function pack(fields: readonly (number | bigint)[], sizeBytes?: number): Buffer {
  const packed = Buffer.alloc(sizeBytes ?? fields.length * 8);
  let offset = 0;
  for (const field of fields) {
    offset =
      typeof field === 'bigint'
        ? packed.writeBigUInt64LE(field, offset)
        : packed.writeUInt32LE(field >>> 0, offset);
  }
  return packed.subarray(0, sizeBytes ?? offset);
}

export function decodeRequest(bytes: Buffer): FuseRequest {
  return {
    opcode: bytes.readUInt32LE(4),
    id: bytes.readBigUInt64LE(8),
    node: bytes.readBigUInt64LE(16),
    userId: bytes.readUInt32LE(24),
    threadId: bytes.readUInt32LE(32),
    body: Buffer.from(bytes.subarray(REQUEST_HEADER_BYTES)),
  };
}

export const decode = {
  name: (body: Buffer): string => body.toString('utf8', 0, body.indexOf(0)),
  /** The flags of `open`, or the mask of `access`. */
  flags: (body: Buffer): number => body.readUInt32LE(0),
  /** The handle of a read, write or release, or the request that an interrupt is for. */
  target: (body: Buffer): bigint => body.readBigUInt64LE(0),
  offset: (body: Buffer): number => Number(body.readBigUInt64LE(8)),
  sizeBytes: (body: Buffer): number => body.readUInt32LE(16),
  /** Of a request for attributes: `lseek` names its open file, and `stat` and `fstat` do not. */
  isForSeek: (body: Buffer): boolean => (body.readUInt32LE(0) & GET_ATTRIBUTES_HAS_HANDLE) !== 0,
  written: (body: Buffer): Buffer => body.subarray(WRITE_HEADER_BYTES),
  changesModeOrOwner: (body: Buffer): boolean => (body.readUInt32LE(0) & SET_MODE_OR_OWNER) !== 0,
};

function statusFields({ inode, mode, sizeBytes, modifiedAtSeconds }: NodeStatus): (number | bigint)[] {
  const time = BigInt(modifiedAtSeconds);
  const [user, group] = [process.getuid?.() ?? 0, process.getgid?.() ?? 0];
  // With fewer sectors than its size, `cp` and `tar` would take a file for a hole.
  const sizes = [BigInt(sizeBytes), BigInt(Math.ceil(sizeBytes / SECTOR_BYTES))];
  return [BigInt(inode), ...sizes, time, time, time, 0, 0, 0, mode, 1, user, group, 0, BLOCK_BYTES, 0];
}

function encodeDirectoryEntry({ name, status }: DirectoryEntry, nextOffset: number): Buffer {
  const nameBytes = Buffer.byteLength(name);
  const sizeBytes = Math.ceil((DIRECTORY_ENTRY_HEADER_BYTES + nameBytes) / 8) * 8;
  const entry = pack([BigInt(status.inode), BigInt(nextOffset), nameBytes, status.mode >> 12], sizeBytes);
  entry.write(name, DIRECTORY_ENTRY_HEADER_BYTES);
  return entry;
}

/** Every lifetime in a reply is 0, so the kernel caches nothing. */
export const encode = {
  reply: (id: bigint, errno: number, body: Buffer): Buffer =>
    Buffer.concat([pack([REPLY_HEADER_BYTES + body.length, -errno, id]), body]),
  init: (): Buffer =>
    pack(
      [
        MAJOR_VERSION,
        MINOR_VERSION,
        0,
        INIT_ATOMIC_TRUNCATE_BIG_WRITES | INIT_PARALLEL_LOOKUPS,
        0,
        MAX_WRITE_BYTES,
      ],
      64,
    ),
  entry: (node: bigint, status: NodeStatus): Buffer =>
    pack([node, 0n, 0n, 0n, 0, 0, ...statusFields(status)]),
  status: (status: NodeStatus): Buffer => pack([0n, 0, 0, ...statusFields(status)]),
  openFile: (handle: bigint): Buffer => pack([handle, OPEN_DIRECT_IO, 0]),
  openDirectory: (handle: bigint): Buffer => pack([handle, 0, 0]),
  written: (sizeBytes: number): Buffer => pack([sizeBytes, 0]),
  fileSystemStatus: (): Buffer => pack([0n, 0n, 0n, 0n, 0n, BLOCK_BYTES, 255, BLOCK_BYTES], 80),
  directory(entries: readonly DirectoryEntry[], first: number, maxBytes: number): Buffer {
    const parts: Buffer[] = [];
    for (let index = first, sizeBytes = 0; index < entries.length; index++) {
      const part = encodeDirectoryEntry(entries[index], index + 1);
      if ((sizeBytes += part.length) > maxBytes) break;
      parts.push(part);
    }
    return Buffer.concat(parts);
  },
};
