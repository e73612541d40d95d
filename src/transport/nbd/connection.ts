import { performance } from 'node:perf_hooks';
import type { Logger } from 'pino';
import type { Region } from '../../linux/memory.js';
import { DirectSocket } from '../../linux/socket.js';
import type { Exports, Peer } from '../exports.js';
import type { Borrower, Budget } from './budget.js';
import type { ConnectionBuffer, ConnectionBuffers } from './buffers.js';
import { Inbox } from './inbox.js';
import type { PayloadSleeps, RequestPolling, BlockingWait } from './input-waits.js';
import { KERNEL_SEND_BATCH_BYTES, SEND_BATCH_BYTES, SEND_BUFFER_BYTES, TURN_MS } from './limits.js';
import { type Link, Pause } from './link.js';
import { Outbox } from './outbox.js';
import { hasAttachedDevice } from './peer.js';
import type { Progress } from './progress.js';
import { REQUEST_BYTES } from './protocol.js';
import { Session, type SessionStart } from './session.js';

/** What all connections of a server share. */
export interface ConnectionHost {
  readonly exports: Exports;
  readonly log: Logger;
  readonly buffers: ConnectionBuffers;
  readonly budget: Budget;
  readonly landing: Region;
  readonly polling: RequestPolling;
  readonly blockingWait: BlockingWait;
  readonly payloadSleeps: PayloadSleeps;
  /** No request or option is taken meanwhile. */
  paused: boolean;
  /** Counts the connection as a client, or gives the reason why not. */
  admit(connection: Connection): string | undefined;
  /** Follows each turn of a pause. */
  onPausedTurn(): void;
  onClosed(connection: Connection): void;
}

/** Drives a session from a socket, in turns of bounded length. */
export class Connection implements Link, Borrower {
  readonly buffers: ConnectionBuffers;
  readonly inbox: Inbox;
  readonly outbox: Outbox;
  readonly session: Session;
  readonly openedAtMs = performance.now();
  readonly socket: DirectSocket;
  /** Unknown until it matters, by when the kernel has its socket. */
  fromKernel: boolean | undefined = undefined;
  /** With several connections, the kernel cuts off a slow one and sends its requests again on another. */
  mayBeCutOff = false;
  private reading = true;
  private waitedForMemory = false;
  private inputEnded = false;
  private wakePending = false;
  private faultReported = false;
  private closed = false;

  constructor(
    private readonly host: ConnectionHost,
    fd: number,
    public peer: Peer,
    start?: SessionStart,
    progress?: Progress,
  ) {
    this.socket = new DirectSocket(
      fd,
      { buffer: host.landing.bytes, callback: (size) => this.turn(size) },
      () => this.abandon(),
    );
    this.socket.stream.on('error', (error) =>
      host.log.debug({ ...this.peer, err: error }, 'NBD socket failed'),
    );
    this.socket.stream.on('close', () => this.wake());
    this.socket.stream.on('end', () => {
      this.inputEnded = true;
      this.turn(0);
    });
    this.socket.setSendBufferBytes(SEND_BUFFER_BYTES);
    this.buffers = host.buffers;
    this.inbox = new Inbox(host.buffers);
    this.outbox = new Outbox(host.buffers, this.socket, () => this.wake());
    this.session = new Session(this, host.exports, () => host.admit(this), start, progress);
    this.outbox.flush();
  }

  get peerName(): number | string | undefined {
    return this.peer.pid ?? this.peer.address;
  }

  get movedBytes(): number {
    return this.inbox.receivedBytes + this.socket.sentLaterBytes;
  }

  /** Every request that was taken has been answered, or refused, in full. */
  get isSettled(): boolean {
    return !this.session.busy && this.outbox.idle;
  }

  isRationed(): boolean {
    return this.fromKernel !== true && this.host.budget.scarce && !this.isKernel();
  }

  hasFullBatch(): boolean {
    const { sizeBytes } = this.outbox;
    return sizeBytes >= KERNEL_SEND_BATCH_BYTES && (sizeBytes >= SEND_BATCH_BYTES || this.isKernel());
  }

  askForMemory(length: number): boolean {
    if (this.fromKernel === true || this.host.budget.ask(this, length)) return true;
    if (!this.isKernel()) return false;
    this.host.budget.leave(this);
    return true;
  }

  buffersAwaitingClient(): ConnectionBuffer[] {
    const { inbox, outbox } = this;
    const awaitsClient = outbox.waiting.length > 0 || (this.reading && inbox.buffer !== undefined);
    if (!awaitsClient || this.socket.stream.destroyed || this.isKernel()) return [];
    return inbox.buffer === undefined ? outbox.waiting : [inbox.buffer, ...outbox.waiting];
  }

  drop(reason: string): void {
    this.disconnect();
    this.reportViolation(reason);
  }

  wake(): void {
    if (this.wakePending || this.closed) return;
    this.wakePending = true;
    setImmediate(() => {
      this.wakePending = false;
      this.turn(0);
    });
  }

  reportViolation(reason: string): void {
    this.host.log.warn(this.peer, `dropping an NBD client: ${reason}`);
  }

  reportFault(error: unknown): void {
    const level = this.faultReported ? 'debug' : 'error';
    this.faultReported = true;
    this.host.log[level]({ ...this.peer, err: error }, 'an NBD request failed unexpectedly');
  }

  abort(error: unknown): void {
    this.disconnect();
    this.host.log.error({ ...this.peer, err: error }, 'closing an NBD connection after an unexpected error');
  }

  /** Closes the socket now. The device is let go once it has finished this connection's requests. */
  disconnect(): void {
    this.socket.stream.destroy();
  }

  /** For a socket that is broken. The kernel breaks it right after its goodbye, so that may yet be unread. */
  private abandon(): void {
    const { landing } = this.host;
    let rest = this.inbox.unread();
    for (let size; (size = this.socket.tryReceive(landing.address, landing.sizeBytes)) > 0;)
      rest = Buffer.concat([rest.subarray(-REQUEST_BYTES), landing.bytes.subarray(0, size)]);
    this.session.transmission?.scanForDisconnect(rest);
    this.disconnect();
  }

  /** The kernel may be swapping, so it neither waits for the budget nor is dropped for it. */
  private isKernel(): boolean {
    const { transmission } = this.session;
    if (this.fromKernel === undefined && transmission !== undefined && transmission.hasHeardRequest) {
      const { agreement, device } = transmission;
      this.fromKernel = !agreement.structuredReplies && hasAttachedDevice(this.peer, device.sizeBytes);
    }
    return this.fromKernel === true;
  }

  /** Returns whether Node should go on reading the socket. */
  private turn(landedBytes: number): boolean {
    if (this.closed) return false;
    try {
      if (landedBytes > 0) this.inbox.append(this.host.landing.address, landedBytes);
      const landingWasFull = landedBytes === this.host.landing.sizeBytes;
      // A long line of clients that have left would otherwise each be served.
      if (this.waitedForMemory && this.socket.isBroken()) this.abandon();
      const pause = this.socket.stream.destroyed ? Pause.finished : this.serve(landingWasFull);
      if (pause === Pause.finished || (pause === Pause.needsInput && this.inputEnded)) this.windUp();
      else this.rest(pause);
    } catch (error) {
      this.abort(error);
    }
    if (this.host.paused) this.host.onPausedTurn();
    return this.reading;
  }

  private serve(landingWasFull: boolean): Pause {
    const { inbox, outbox, session, socket } = this;
    const { payloadSleeps, polling, blockingWait, paused } = this.host;
    if (paused) {
      outbox.flush();
      return Pause.blocked;
    }
    const startMs = performance.now();
    const alone = polling.startTurn(this, startMs);
    if (landingWasFull) inbox.receiveFrom(socket);
    const isKernel = this.fromKernel === true;
    const mayBlock = alone && isKernel;
    const deadlineMs = Math.max(startMs + TURN_MS, mayBlock ? blockingWait.begin(startMs) : 0);
    let received: boolean;
    do {
      if (this.mayBeCutOff && socket.isBroken()) {
        this.abandon();
        return Pause.finished;
      }
      const pause = session.advance(deadlineMs);
      outbox.flush();
      socket.removePeeked();
      if (pause !== Pause.needsInput) return pause;
      const nowMs = performance.now();
      if (nowMs >= deadlineMs) {
        // Waiting in the event loop instead, we would be woken by the payload's next page.
        if (alone && payloadSleeps.awaitPayload(inbox, socket)) return Pause.outOfTime;
        break;
      }
      received =
        (alone && !isKernel && this.isSettled && polling.awaitInput(inbox, socket)) ||
        (inbox.sizeBytes > 0 && inbox.receiveFrom(socket)) ||
        (alone && payloadSleeps.awaitPayload(inbox, socket)) ||
        (mayBlock &&
          this.isSettled &&
          blockingWait.awaitInput(socket, nowMs) &&
          inbox.receiveFrom(socket.peeker));
    } while (received);
    // After a read that filled its buffer, Node reads again without polling other sockets, unless we stop it.
    return landingWasFull ? Pause.outOfTime : Pause.needsInput;
  }

  private rest(pause: Pause): void {
    this.inbox.rest();
    this.waitedForMemory = pause === Pause.needsMemory;
    if (!this.waitedForMemory) this.host.budget.leave(this);
    this.setReading(pause === Pause.needsInput);
    if (pause === Pause.outOfTime) this.wake();
  }

  private setReading(reading: boolean): void {
    if (reading === this.reading) return;
    this.reading = reading;
    // Unlike resume(), read(0) leaves nothing scheduled that could undo a later pause().
    if (reading) this.socket.stream.read(0);
    else this.socket.stream.pause();
  }

  /** Runs again on each wake, until the last reply has left. */
  private windUp(): void {
    this.setReading(false);
    this.host.budget.leave(this);
    this.inbox.clear();
    const gone = this.socket.stream.destroyed;
    if (gone) this.outbox.clear();
    if (this.session.busy || !(gone || this.outbox.idle)) return;
    this.closed = true;
    try {
      // First, so that a client that has seen the socket close can reset the device.
      this.session.detach();
    } finally {
      this.disconnect();
      this.host.onClosed(this);
    }
  }
}
