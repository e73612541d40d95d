import { createConnection, type Socket } from 'node:net';
import { type ErrnoCode, errnoCodeOf, ErrnoError, messageOf } from '../../linux/errno.js';
import type { WriteContext } from '../attributes/attribute.js';
import type { DeviceSnapshot, Snapshot } from '../snapshot.js';
import { type CallParameters, encode, type Reply, type Request } from './protocol.js';

const DEFAULT_PATIENCE_MS = 15_000;

/** No answer came, as opposed to a refusal. `code` is ENOENT or ECONNREFUSED when no daemon runs. */
export class DaemonUnreachableError extends Error {
  constructor(
    readonly code: ErrnoCode,
    message: string,
  ) {
    super(message);
    this.name = 'DaemonUnreachableError';
  }
}

async function* repliesOf(socket: Socket): AsyncGenerator<Reply> {
  let unfinished = '';
  for await (const chunk of socket.setEncoding('utf8') as AsyncIterable<string>) {
    const lines = (unfinished + chunk).split('\n');
    unfinished = lines.pop() ?? '';
    for (const line of lines) yield JSON.parse(line) as Reply;
  }
}

/**
 * Talks to a daemon's control socket. Each call has a connection of its own, so there is nothing to open or close.
 * A refusal is an ErrnoError. Paths are those of the control directory, such as `zram0/mm_stat`.
 */
export class ControlClient {
  /** `patienceMs` is how long the daemon may stay silent, except during a write or a call, which takes what it takes. */
  constructor(
    readonly socketPath: string,
    private readonly patienceMs = DEFAULT_PATIENCE_MS,
    /** Whether this is the socket for other users than the daemon's owner. */
    readonly isPublic = false,
  ) {}

  async *stream(path: string): AsyncGenerator<string> {
    for await (const reply of this.exchange({ command: 'get', path })) {
      if (reply.kind === 'text') yield reply.text;
    }
  }

  async get(path: string): Promise<string> {
    let text = '';
    for await (const piece of this.stream(path)) text += piece;
    return text;
  }

  /** An aborted write rejects with EINTR once the daemon has stopped the work. */
  async set(
    path: string,
    value: string,
    { directory, signal, onProgress }: WriteContext = {},
  ): Promise<void> {
    for await (const reply of this.exchange({ command: 'set', path, value, directory }, signal)) {
      if (reply.kind === 'progress') onProgress?.(reply.done, reply.total);
    }
  }

  /** Runs one of the daemon's `Calls`. A daemon that lacks it, as an earlier release may, refuses with EPROTO. */
  async call<Result = void>(
    name: string,
    parameters: CallParameters = {},
    { signal, onText }: { readonly signal?: AbortSignal; readonly onText?: (text: string) => void } = {},
  ): Promise<Result> {
    let result: unknown;
    for await (const reply of this.exchange({ command: 'call', name, parameters }, signal)) {
      if (reply.kind === 'text') onText?.(reply.text);
      if (reply.kind === 'result') ({ result } = reply);
    }
    return result as Result;
  }

  async snapshot<Daemon = unknown>(): Promise<Snapshot<Daemon>> {
    let daemon: unknown;
    let takenAtMs = 0;
    const devices: DeviceSnapshot[] = [];
    for await (const reply of this.exchange({ command: 'snapshot' })) {
      if (reply.kind === 'daemon') ({ daemon, takenAtMs } = reply);
      if (reply.kind === 'device') devices.push(reply.device);
    }
    return { daemon: daemon as Daemon, takenAtMs, devices };
  }

  private async *exchange(request: Request, signal?: AbortSignal): AsyncGenerator<Reply> {
    if (signal?.aborted) throw new ErrnoError('EINTR', 'stopped before it began');
    const socket = createConnection({ path: this.socketPath });
    const stop = (): void => void socket.end();
    const giveUp = (): void => void socket.destroy(new ErrnoError('ETIMEDOUT', 'it does not answer'));
    // Only time spent waiting for the daemon counts, and not that which a slow consumer takes.
    const startWaiting = (): NodeJS.Timeout | undefined =>
      request.command === 'set' || request.command === 'call'
        ? undefined
        : setTimeout(giveUp, this.patienceMs);
    let timer = startWaiting();
    let last: Reply | undefined;
    signal?.addEventListener('abort', stop);
    socket.write(encode(request));
    try {
      for await (last of repliesOf(socket)) {
        clearTimeout(timer);
        if (last.kind === 'done' || last.kind === 'error') break;
        yield last;
        timer = startWaiting();
      }
    } catch (error) {
      throw this.unreachable(errnoCodeOf(error) ?? 'EPROTO', messageOf(error));
    } finally {
      clearTimeout(timer);
      signal?.removeEventListener('abort', stop);
      socket.destroy();
    }
    if (last?.kind === 'error') throw new ErrnoError(last.code, last.message);
    if (last?.kind !== 'done') throw this.unreachable('ECONNRESET', 'it closed the connection');
  }

  private unreachable(code: ErrnoCode, cause: string): DaemonUnreachableError {
    const reason = code === 'EAGAIN' ? 'too many clients are waiting for it' : cause;
    return new DaemonUnreachableError(code, `cannot reach the daemon at ${this.socketPath}: ${reason}`);
  }
}
