import { closeSync } from 'node:fs';
import { rm } from 'node:fs/promises';
import { Socket } from 'node:net';
import type { Logger } from 'pino';
import { systemClock } from '../../linux/clock.js';
import { ErrnoError, messageOf } from '../../linux/errno.js';
import { noticeInput, onNotice } from '../../linux/fd-notices.js';
import { lstatIfAny } from '../../linux/files.js';
import { acceptConnection, createSocketFile, type SocketFile } from '../../linux/unix-sockets.js';
import { asErrnoError, findFile } from '../control-file.js';
import type { DeviceRegistry } from '../device-registry.js';
import { isPublic, publicViewOf } from '../public-view.js';
import { Ration } from '../ration.js';
import { snapshotDevice } from '../snapshot.js';
import { encode, parseRequest, type Reply, type Request } from './protocol.js';

const MAX_CONNECTIONS = 32;
const MAX_REQUEST_BYTES = 8192;
const MAX_CONNECTION_MS = 10_000;
const ACCEPT_RETRY_MS = 1000;

/** How a daemon shows itself to users other than its owner. */
export interface PublicAccess {
  readonly socketPath: string;
  /** Reads what `describeDaemon` needs, on another thread. */
  readonly prepare: () => Promise<void>;
  /** Gives the `daemon` part of their snapshot. */
  readonly describeDaemon: () => unknown;
}

/**
 * The socket on which any user can read statistics. It speaks the control socket's protocol. Even accepting is
 * rationed, which Node's own server cannot do: a flood then waits in the kernel, and does not wake this thread.
 */
export class PublicServer {
  /** In order of arrival. */
  private readonly sockets = new Set<Socket>();
  private readonly awaitingRequest = new Set<Socket>();
  private readonly ration = new Ration();
  private readonly stopNotices: () => void;
  private isAccepting = false;
  private closed = false;

  private constructor(
    private readonly file: SocketFile,
    private readonly access: PublicAccess,
    private readonly registry: DeviceRegistry,
    private readonly log: Logger,
  ) {
    this.stopNotices = onNotice(() => void this.acceptAll());
  }

  static async open(access: PublicAccess, registry: DeviceRegistry, log: Logger): Promise<PublicServer> {
    // A dead daemon's, since ours holds the control directory's lock.
    if ((await lstatIfAny(access.socketPath))?.isSocket()) await rm(access.socketPath);
    const file = await createSocketFile(access.socketPath, 0o666, MAX_CONNECTIONS);
    const server = new PublicServer(file, access, registry, log);
    try {
      noticeInput(file.fd);
    } catch (error) {
      await server.close();
      throw error;
    }
    void server.acceptAll();
    return server;
  }

  async close(): Promise<void> {
    if (this.closed) return;
    this.closed = true;
    this.stopNotices();
    closeSync(this.file.fd);
    for (const socket of this.sockets) socket.destroy();
    await this.file.remove();
  }

  private async acceptAll(): Promise<void> {
    if (this.isAccepting) return;
    this.isAccepting = true;
    try {
      while (!this.closed) {
        const fd = acceptConnection(this.file.fd);
        if (fd === undefined) break;
        await this.ration.run(() =>
          this.admit(new Socket({ fd, readable: true, writable: true, allowHalfOpen: true })),
        );
      }
    } catch (error) {
      this.log.debug(`public socket: ${messageOf(error)}`);
      // Once its queue is full, no notice comes any more.
      setTimeout(() => void this.acceptAll(), ACCEPT_RETRY_MS).unref();
    }
    this.isAccepting = false;
  }

  private admit(socket: Socket): void {
    socket.on('error', () => socket.destroy());
    if (this.closed) return void socket.destroy();
    if (this.sockets.size >= MAX_CONNECTIONS) this.makeRoom();
    this.sockets.add(socket);
    this.awaitingRequest.add(socket);
    const timer = setTimeout(() => socket.destroy(), MAX_CONNECTION_MS);
    socket.once('close', () => {
      clearTimeout(timer);
      this.sockets.delete(socket);
      this.awaitingRequest.delete(socket);
    });
    socket.once('end', () => this.awaitingRequest.has(socket) && socket.destroy());
    // Reading is not rationed, so a request must come in one piece, and nothing after it.
    socket.on('data', (request: Buffer) => {
      if (this.awaitingRequest.delete(socket) && request.length <= MAX_REQUEST_BYTES) {
        void this.serve(socket, request.toString());
      } else socket.destroy();
    });
  }

  /** Drops the oldest client that owes us its request, or else the oldest of all. */
  private makeRoom(): void {
    const [dropped] = this.awaitingRequest.size > 0 ? this.awaitingRequest : this.sockets;
    this.sockets.delete(dropped);
    this.awaitingRequest.delete(dropped);
    dropped.destroy();
  }

  private async serve(socket: Socket, line: string): Promise<void> {
    let last: Reply = { kind: 'done' };
    let sent: Promise<unknown> | undefined;
    const sendNext = (replies: Iterator<Reply>): boolean => {
      const next = socket.writable ? replies.next() : undefined;
      if (next?.done !== false) return false;
      sent = new Promise((resolve) => socket.write(encode(next.value), resolve));
      return true;
    };
    try {
      const request = await this.ration.run(() => parseRequest(line));
      if (request.command === 'snapshot') await this.access.prepare();
      const replies = this.answer(request);
      while (await this.ration.run(() => sendNext(replies))) await sent;
    } catch (error) {
      const { code, message } = asErrnoError(error);
      last = { kind: 'error', code, message: error instanceof ErrnoError ? message : 'the request failed' };
    }
    socket.end(encode(last), () => socket.destroy());
  }

  private *answer(request: Request): Generator<Reply> {
    if (request.command === 'snapshot') {
      yield { kind: 'daemon', daemon: this.access.describeDaemon(), takenAtMs: systemClock.nowMs() };
      for (const device of this.registry.list()) {
        yield { kind: 'device', device: publicViewOf(snapshotDevice(device)) };
      }
      return;
    }
    if (request.command !== 'get') throw new ErrnoError('EACCES', 'only root may change anything: try sudo');
    const file = findFile(this.registry, request.path);
    if (file.attribute.read && !isPublic(file.attribute)) {
      throw new ErrnoError('EACCES', 'only root may read it: try sudo');
    }
    for (const text of file.read()) yield { kind: 'text', text };
  }
}
