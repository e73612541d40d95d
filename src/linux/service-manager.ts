import { closeSync } from 'node:fs';
import { libc } from './libc.js';

const AF_UNIX = 1;
const SOCK_DGRAM_CLOEXEC = 2 | 0x80000;
const MSG_DONTWAIT_NOSIGNAL = 0x40 | 0x4000;

const socket = libc.func('int socket(int, int, int)') as (
  domain: number,
  type: number,
  protocol: number,
) => number;
const sendto = libc.func('long sendto(int, const void *, size_t, int, const void *, unsigned int)') as (
  fd: number,
  message: Buffer,
  messageBytes: number,
  flags: number,
  address: Buffer,
  addressBytes: number,
) => number;

function unixAddress(name: string): Buffer {
  const family = Buffer.from(Uint16Array.of(AF_UNIX).buffer);
  return Buffer.concat([family, Buffer.from(name.replace(/^@/, '\0'))]);
}

/**
 * Sends sd_notify(3) assignments such as `READY=1` to the socket that NOTIFY_SOCKET named; Node has no Unix
 * datagram sockets. It never waits, as the manager may itself be waiting for swap. False if nothing was sent.
 */
export function notifyServiceManager(socketName: string, assignments: readonly string[]): boolean {
  const fd = socket(AF_UNIX, SOCK_DGRAM_CLOEXEC, 0);
  if (fd < 0) return false;
  const message = Buffer.from(assignments.map((line) => `${line.replaceAll('\n', ' ')}\n`).join(''));
  const address = unixAddress(socketName);
  const sent = sendto(fd, message, message.length, MSG_DONTWAIT_NOSIGNAL, address, address.length) >= 0;
  closeSync(fd);
  return sent;
}
