import { lookup } from 'node:dns/promises';
import { closeSync } from 'node:fs';
import { Socket } from 'node:net';
import { constants } from 'node:os';
import { getSystemErrorMap } from 'node:util';
import { errnoCodeOfNumber, ErrnoError } from './errno.js';
import { failureOf, fcntl, lastErrno, libc } from './libc.js';
import { setSocketOption } from './socket.js';

const [AF_INET, AF_INET6] = [2, 10];
const SOCK_STREAM = 1;
const SOCK_CLOEXEC = 0x80000;
const F_DUPFD_CLOEXEC = 1030;
const NI_NUMERICHOST = 1;
const BACKLOG = 511;
const RETRY_MS = 1000;
/** Room for any socket address, and for one as text. */
const ADDRESS_BYTES = 128;

/** As level, option and value. Accepted sockets inherit them. */
const TCP_OPTIONS = {
  reuseAddress: [1, 2, 1],
  noDelay: [6, 1, 1],
  keepAlive: [1, 9, 1],
  firstProbeSeconds: [6, 4, 60],
  probeIntervalSeconds: [6, 5, 1],
  probes: [6, 6, 10],
} as const;
const IPV4_TOO = [41, 26, 0] as const;

type Call = (...values: (number | string | ArrayBufferView | null)[]) => number;
const socket = libc.func('int socket(int, int, int)') as Call;
const bind = libc.func('int bind(int, void *, uint32_t)') as Call;
const listen = libc.func('int listen(int, int)') as Call;
const accept = libc.func('int accept4(int, void *, void *, int)') as Call;
const ownAddress = libc.func('int getsockname(int, void *, void *)') as Call;
const parseAddress = libc.func('int inet_pton(int, const char *, void *)') as Call;
const interfaceIndex = libc.func('unsigned int if_nametoindex(const char *)') as Call;
const nameOf = libc.func(
  'int getnameinfo(void *, uint32_t, void *, uint32_t, void *, uint32_t, int)',
) as Call;

/** Returns a listening socket, and its port. */
export async function listenOnTcp(host: string, port: number): Promise<{ fd: number; port: number }> {
  const found = await lookup(host);
  const [text, scope] = found.address.split('%') as [string, string?];
  const isIpv6 = found.family === 6;
  const family = isIpv6 ? AF_INET6 : AF_INET;
  const address = Buffer.alloc(ADDRESS_BYTES);
  address.writeUInt16LE(family);
  address.writeUInt16BE(port, 2);
  parseAddress(family, text, address.subarray(isIpv6 ? 8 : 4));
  if (scope !== undefined) address.writeUInt32LE(Number(scope) || interfaceIndex(scope), 24);
  const fd = socket(family, SOCK_STREAM | SOCK_CLOEXEC, 0);
  if (fd < 0) throw failureOf('socket');
  for (const [level, option, value] of [...Object.values(TCP_OPTIONS), ...(isIpv6 ? [IPV4_TOO] : [])])
    setSocketOption(fd, level, option, value);
  if (bind(fd, address, ADDRESS_BYTES) !== 0 || listen(fd, BACKLOG) !== 0) {
    const errno = lastErrno();
    closeSync(fd);
    const code = errnoCodeOfNumber(errno);
    throw new ErrnoError(
      code,
      `${code}: ${getSystemErrorMap().get(-errno)?.[1] ?? 'the address was refused'}`,
    );
  }
  ownAddress(fd, address, Uint32Array.of(ADDRESS_BYTES));
  return { fd, port: address.readUInt16BE(2) };
}

/** Accepts connections as plain descriptors, which Node's own server does not give. It owns the listening socket. */
export class Listener {
  private stopWaiting: () => void = () => {};

  constructor(
    private readonly fd: number,
    /** The address is the peer's, over TCP. */
    private readonly onConnection: (fd: number, address: string | undefined) => void,
    private readonly onError: (error: Error) => void,
  ) {
    this.awaitConnection();
  }

  close(): void {
    this.stopWaiting();
    closeSync(this.fd);
  }

  /** A stream waits until its socket is readable. Reading a listening one then fails, and closes the stream's copy. */
  private awaitConnection(): void {
    const fd = fcntl(this.fd, F_DUPFD_CLOEXEC, 0);
    if (fd < 0) return this.retryAfter(failureOf('dup'));
    // This also makes the socket non-blocking.
    const stream = new Socket({ fd, readable: true, writable: false });
    let isWaiting = true;
    stream.on('error', () => isWaiting && this.acceptOne());
    this.stopWaiting = () => {
      isWaiting = false;
      stream.destroy();
    };
  }

  private acceptOne(): void {
    const address = Buffer.alloc(ADDRESS_BYTES);
    const sizeBytes = Uint32Array.of(ADDRESS_BYTES);
    const fd = accept(this.fd, address, sizeBytes, SOCK_CLOEXEC);
    const { EAGAIN, ECONNABORTED } = constants.errno;
    if (fd < 0 && ![EAGAIN, ECONNABORTED].includes(lastErrno())) return this.retryAfter(failureOf('accept'));
    this.awaitConnection();
    if (fd < 0) return;
    const text = Buffer.alloc(ADDRESS_BYTES);
    const isTcp = [AF_INET, AF_INET6].includes(address.readUInt16LE());
    if (isTcp) nameOf(address, sizeBytes[0], text, ADDRESS_BYTES, null, 0, NI_NUMERICHOST);
    this.onConnection(fd, isTcp ? text.toString('latin1', 0, text.indexOf(0)) : undefined);
  }

  /** Out of descriptors or memory, the clients wait in the backlog. */
  private retryAfter(error: Error): void {
    const timer = setTimeout(() => this.awaitConnection(), RETRY_MS);
    this.stopWaiting = () => clearTimeout(timer);
    this.onError(error);
  }
}
