import { once } from 'node:events';
import { createServer, type Socket } from 'node:net';
import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises';
import type { Logger } from 'pino';
import { systemClock } from '../../linux/clock.js';
import { ErrnoError, messageOf } from '../../linux/errno.js';
import { createSocketFile, type SocketFile } from '../../linux/unix-sockets.js';
import type { WriteContext } from '../attributes/attribute.js';
import { asErrnoError, findFile } from '../control-file.js';
import type { DeviceRegistry } from '../device-registry.js';
import { type DirectoryFront, writeAndLog } from '../front.js';
import { snapshotDevice } from '../snapshot.js';
import {
  badRequest,
  type CallParameters,
  encode,
  parseRequest,
  type Reply,
  type Request,
} from './protocol.js';

const MAX_CONNECTIONS = 128;
const MAX_REQUEST_CHARACTERS = 64 * 1024;
const REQUEST_TIMEOUT_MS = 10_000;
const PROGRESS_INTERVAL_MS = 100;
/** A read waits for earlier writes to plain files, but not for the whole of a long operation. */
const READ_CATCH_UP_MS = 2000;

export interface CallContext {
  /** Aborted when the client goes away. */
  readonly signal: AbortSignal;
  /** Sends the client some text ahead of the result. It rejects if the client has gone. */
  readonly tell: (text: string) => Promise<void>;
}

/** What the daemon does for `ControlClient.call`, by name. A result, or a promise of one, must survive JSON. */
export type Calls = Readonly<Record<string, (parameters: CallParameters, context: CallContext) => unknown>>;

interface ControlServerOptions {
  readonly registry: DeviceRegistry;
  readonly log: Logger;
  readonly describeDaemon: () => unknown;
  readonly calls: Calls;
  /** Keeps a request in order with what was written to the directory before it, and is read there after it. */
  readonly files: Required<Pick<DirectoryFront, 'catchUp' | 'refresh'>>;
}

/** Later input is read and dropped, so that a disconnect is still noticed. */
function receiveLine(socket: Socket): Promise<string> {
  return new Promise((resolve, reject) => {
    let received = '';
    const collect = (chunk: string): void => {
      received += chunk;
      const end = received.indexOf('\n');
      if (end < 0 && received.length <= MAX_REQUEST_CHARACTERS) return;
      socket.off('data', collect).setTimeout(0);
      if (end < 0) reject(badRequest('it is too long'));
      else resolve(received.slice(0, end));
    };
    socket.setEncoding('utf8').on('data', collect);
    socket.once('end', () => reject(badRequest('it is unfinished')));
    socket.setTimeout(REQUEST_TIMEOUT_MS, () => socket.destroy());
  });
}

/** Waits for the client to take the reply, and lets the devices' requests run before the next one is made. */
async function send(socket: Socket, reply: Reply): Promise<void> {
  await new Promise<void>((resolve, reject) => {
    socket.write(encode(reply), (error) => (error ? reject(error) : resolve()));
  });
  await nextTurn();
}

function progressReporter(socket: Socket): (done: number, total: number) => void {
  let reportedAtMs = -Infinity;
  return (done, total) => {
    const isDue = done === total || performance.now() - reportedAtMs >= PROGRESS_INTERVAL_MS;
    if (!isDue || !socket.writable || socket.writableNeedDrain) return;
    reportedAtMs = performance.now();
    socket.write(encode({ kind: 'progress', done, total }));
  };
}

/** The control socket, which `uzram get`, `set`, `status` and the like talk to. */
export class ControlServer {
  /** In order of arrival. */
  private readonly sockets = new Set<Socket>();
  private readonly awaitingRequest = new Set<Socket>();
  private readonly server = createServer({ allowHalfOpen: true }, (socket) => void this.serve(socket));
  private file: SocketFile | undefined;

  constructor(private readonly options: ControlServerOptions) {}

  async listen(path: string): Promise<void> {
    this.file = await createSocketFile(path);
    this.server.listen({ fd: this.file.fd });
    await once(this.server, 'listening');
    this.server.on('error', (error) => this.options.log.warn(`control socket: ${messageOf(error)}`));
  }

  /** Stops the work of running requests, and removes the socket. */
  async close(): Promise<void> {
    for (const socket of this.sockets) socket.destroy();
    await Promise.all([new Promise((resolve) => this.server.close(resolve)), this.file?.remove()]);
  }

  private async serve(socket: Socket): Promise<void> {
    socket.on('error', () => socket.destroy());
    if (this.sockets.size >= MAX_CONNECTIONS && !this.dropStalledClient()) {
      const message = `the daemon is busy with ${MAX_CONNECTIONS} other control requests`;
      return void socket
        .resume()
        .end(encode({ kind: 'error', code: 'EAGAIN', message }), () => socket.destroy());
    }
    const disconnect = new AbortController();
    this.sockets.add(socket);
    this.awaitingRequest.add(socket);
    socket.once('end', () => disconnect.abort());
    socket.once('close', () => {
      disconnect.abort();
      this.sockets.delete(socket);
      this.awaitingRequest.delete(socket);
    });
    let last: Reply = { kind: 'done' };
    try {
      const line = await receiveLine(socket);
      this.awaitingRequest.delete(socket);
      await this.answer(parseRequest(line), socket, disconnect.signal);
    } catch (error) {
      const { code, message } = asErrnoError(error);
      last = { kind: 'error', code, message };
    }
    socket.end(encode(last), () => socket.destroy());
  }

  /** Makes room by dropping the oldest client that owes us its request, or does not take its reply. */
  private dropStalledClient(): boolean {
    const stalled = [...this.sockets].find(
      (socket) => this.awaitingRequest.has(socket) || socket.writableLength > 0,
    );
    if (stalled === undefined) return false;
    this.sockets.delete(stalled);
    stalled.destroy();
    return true;
  }

  private answer(request: Request, socket: Socket, signal: AbortSignal): Promise<void> {
    if (request.command === 'snapshot') return this.snapshot(socket);
    if (request.command === 'get') return this.get(request.path, socket);
    if (request.command === 'call') return this.call(request.name, request.parameters, socket, signal);
    const context = { directory: request.directory, signal, onProgress: progressReporter(socket) };
    return this.set(request.path, request.value, context);
  }

  private async snapshot(socket: Socket): Promise<void> {
    const daemon = await this.options.describeDaemon();
    await send(socket, { kind: 'daemon', daemon, takenAtMs: systemClock.nowMs() });
    for (const device of this.options.registry.list()) {
      await send(socket, { kind: 'device', device: snapshotDevice(device) });
    }
  }

  private async call(
    name: string,
    parameters: CallParameters,
    socket: Socket,
    signal: AbortSignal,
  ): Promise<void> {
    const { calls } = this.options;
    if (!Object.hasOwn(calls, name)) throw badRequest('the command is unknown or incomplete');
    const tell = (text: string): Promise<void> => send(socket, { kind: 'text', text });
    await send(socket, { kind: 'result', result: await calls[name](parameters, { signal, tell }) });
  }

  private async get(path: string, socket: Socket): Promise<void> {
    const { registry, files } = this.options;
    const [name] = path.split('/');
    await Promise.race([files.catchUp(name), sleep(READ_CATCH_UP_MS, undefined, { ref: false })]);
    const file = findFile(registry, path);
    for (const text of file.read()) await send(socket, { kind: 'text', text });
    if (file.attribute.onDemand) await files.refresh(name);
  }

  private async set(
    path: string,
    value: string,
    context: WriteContext & { signal: AbortSignal },
  ): Promise<void> {
    const { registry, files, log } = this.options;
    const [name] = path.split('/');
    const { signal } = context;
    if (!signal.aborted) await Promise.race([files.catchUp(name), once(signal, 'abort')]);
    if (signal.aborted) throw new ErrnoError('EINTR', 'stopped before it began');
    await writeAndLog(findFile(registry, path), value, context, log).finally(() => files.refresh(name));
  }
}
