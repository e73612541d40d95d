import { closeSync, readSync, write } from 'node:fs';
import { promisify } from 'node:util';
import { errnoCodeOfNumber, ErrnoError } from './errno.js';
import { failureOf, libc } from './libc.js';

const AF_NETLINK = 16;
const SOCK_RAW_NONBLOCK_CLOEXEC = 0x3 | 0x800 | 0x80000;
const NETLINK_GENERIC = 16;
const Flag = { request: 0x1, acknowledge: 0x4 };
const ERROR_MESSAGE = 2;
const Controller = { family: 0x10, getFamily: 3, familyId: 1, familyName: 2 };
const MESSAGE_HEADER_BYTES = 16;
/** With generic netlink's own. */
const HEADERS_BYTES = MESSAGE_HEADER_BYTES + 4;
const ATTRIBUTE_HEADER_BYTES = 4;
const NESTED = 0x8000;
const MAX_REPLY_BYTES = 2048;

const socket = libc.func('int socket(int, int, int)');
const writeOffThread = promisify(write);
const padded = (length: number): number => (length + 3) & ~3;

function encodeValue(value: number | bigint | string): Buffer {
  if (typeof value === 'string') return Buffer.from(`${value}\0`);
  return Buffer.from((typeof value === 'number' ? Uint32Array.of(value) : BigUint64Array.of(value)).buffer);
}

/** A number takes 32 bits, and a bigint 64. A list holds further attributes. */
export function attribute(type: number, value: number | bigint | string | readonly Buffer[]): Buffer {
  const isNested = typeof value === 'object';
  const payload = isNested ? Buffer.concat(value) : encodeValue(value);
  const bytes = Buffer.alloc(padded(ATTRIBUTE_HEADER_BYTES + payload.length));
  bytes.writeUInt16LE(ATTRIBUTE_HEADER_BYTES + payload.length, 0);
  bytes.writeUInt16LE(isNested ? type | NESTED : type, 2);
  payload.copy(bytes, ATTRIBUTE_HEADER_BYTES);
  return bytes;
}

/** Returns the first reply. The kernel does the work within the write, under a lock that others may hold for long. */
async function exchange(family: number, command: number, attributes: readonly Buffer[]): Promise<Buffer> {
  const message = Buffer.concat([Buffer.alloc(HEADERS_BYTES), ...attributes]);
  message.writeUInt32LE(message.length, 0);
  message.writeUInt16LE(family, 4);
  message.writeUInt16LE(Flag.request | Flag.acknowledge, 6);
  message.set([command, 1], MESSAGE_HEADER_BYTES);
  const fd = socket(AF_NETLINK, SOCK_RAW_NONBLOCK_CLOEXEC, NETLINK_GENERIC) as number;
  if (fd < 0) throw failureOf('socket');
  try {
    await writeOffThread(fd, message);
    const space = Buffer.alloc(MAX_REPLY_BYTES);
    const reply = space.subarray(0, readSync(fd, space));
    const errno = reply.readUInt16LE(4) === ERROR_MESSAGE ? -reply.readInt32LE(MESSAGE_HEADER_BYTES) : 0;
    if (errno === 0) return reply;
    throw new ErrnoError(errnoCodeOfNumber(errno), `the kernel answered ${errnoCodeOfNumber(errno)}`);
  } finally {
    closeSync(fd);
  }
}

async function findFamily(name: string): Promise<number> {
  const { family, getFamily, familyName, familyId } = Controller;
  const reply = await exchange(family, getFamily, [attribute(familyName, name)]);
  for (let at = HEADERS_BYTES; at < reply.length; at += padded(reply.readUInt16LE(at))) {
    if (reply.readUInt16LE(at + 2) === familyId) return reply.readUInt16LE(at + ATTRIBUTE_HEADER_BYTES);
  }
  throw new ErrnoError('EPROTO', `the kernel gave no number for the netlink family ${name}`);
}

/** Has a driver carry out a command of its generic netlink family. A refusal is an ErrnoError. */
export async function sendNetlinkCommand(
  familyName: string,
  command: number,
  attributes: readonly Buffer[],
): Promise<void> {
  await exchange(await findFamily(familyName), command, attributes);
}
