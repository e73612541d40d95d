import { closeSync, readSync, writeSync } from 'node:fs';
import { constants } from 'node:os';
import { errnoCodeOf, messageOf } from './errno.js';
import { noticeInput, onNotice } from './fd-notices.js';
import {
  decode,
  decodeRequest,
  encode,
  type FuseRequest,
  Opcode,
  REQUEST_BUFFER_BYTES,
} from './fuse-protocol.js';

const NO_BODY = Buffer.alloc(0);

/** Gives the body of the reply, or fails with an errno. `interrupted` fires when the caller gets any signal. */
type FuseHandler = (request: FuseRequest, interrupted: AbortSignal) => Promise<Buffer | void>;

/** Answers the kernel on one open /dev/fuse, one request in each turn of the event loop, and never blocks. */
export class FuseSession {
  private readonly buffer = Buffer.allocUnsafeSlow(REQUEST_BUFFER_BYTES);
  private readonly unanswered = new Map<bigint, AbortController>();
  private stopNotices: (() => void) | undefined;
  private nextRead: NodeJS.Immediate | undefined;
  private restTimer: NodeJS.Timeout | undefined;
  private closed = false;

  /** `onLost` is called when the kernel ends the session: after an unmount, or an abort. */
  constructor(
    private readonly fd: number,
    private readonly handle: FuseHandler,
    private readonly onLost: (cause: string) => void,
  ) {}

  start(): void {
    this.stopNotices = onNotice(() => this.readSoon());
    noticeInput(this.fd);
    this.readSoon();
  }

  /** Every call that waits, and every later one, fails with an error. */
  close(): void {
    if (this.closed) return;
    this.closed = true;
    this.stopNotices?.();
    clearImmediate(this.nextRead);
    clearTimeout(this.restTimer);
    closeSync(this.fd);
  }

  /** Leaves further requests in the kernel for a while. */
  rest(delayMs: number): void {
    this.restTimer ??= setTimeout(() => {
      this.restTimer = undefined;
      this.readSoon();
    }, delayMs);
  }

  private readSoon(): void {
    if (this.restTimer) return;
    this.nextRead ??= setImmediate(() => {
      this.nextRead = undefined;
      this.readRequest();
    });
  }

  private readRequest(): void {
    try {
      const sizeBytes = readSync(this.fd, this.buffer);
      void this.dispatch(decodeRequest(this.buffer.subarray(0, sizeBytes)));
    } catch (error) {
      const code = errnoCodeOf(error);
      if (code === 'EAGAIN') return;
      // With ENOENT, the request was withdrawn before we read it.
      if (code !== 'ENOENT' && code !== 'EINTR') return this.lose(error);
    }
    if (!this.closed) this.readSoon();
  }

  private async dispatch(request: FuseRequest): Promise<void> {
    const { opcode, id, body } = request;
    if (opcode === Opcode.forget || opcode === Opcode.batchForget) return;
    if (opcode === Opcode.interrupt) return this.unanswered.get(decode.target(body))?.abort();
    if (opcode === Opcode.init) return this.reply(id, 0, encode.init());
    const interruption = new AbortController();
    this.unanswered.set(id, interruption);
    try {
      this.reply(id, 0, (await this.handle(request, interruption.signal)) ?? NO_BODY);
    } catch (error) {
      this.reply(id, constants.errno[errnoCodeOf(error) ?? 'EIO'], NO_BODY);
    }
    this.unanswered.delete(id);
  }

  private reply(id: bigint, errno: number, body: Buffer): void {
    if (this.closed) return;
    try {
      writeSync(this.fd, encode.reply(id, errno, body));
    } catch (error) {
      // With ENOENT, the caller no longer waits.
      if (errnoCodeOf(error) !== 'ENOENT') this.lose(error);
    }
  }

  private lose(error: unknown): void {
    this.close();
    this.onLost(errnoCodeOf(error) === 'ENODEV' ? 'it was unmounted or aborted' : messageOf(error));
  }
}
