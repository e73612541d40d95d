import { performance } from 'node:perf_hooks';
import {
  type BlockDevice,
  type Extent,
  MAX_IMMEDIATE_BYTES,
  Outcome,
  type RangeOperation,
} from '../../device/block-device.js';
import { DeviceRequests } from '../device-requests.js';
import { MAX_EXTENTS, MAX_SKIPPED_BYTES, OWN_REQUEST_BYTES, TURN_MS } from './limits.js';
import { type Link, Pause } from './link.js';
import { ParkedRequests } from './parked-requests.js';
import type { RefusedWrite } from './progress.js';
import { Command, CommandFlag, REQUEST_BYTES, REQUEST_MAGIC } from './protocol.js';
import { Replies } from './replies.js';
import { type Agreement, type Failure, refusalOf, Request } from './request.js';
import { TransferRun } from './transfer-run.js';

/** The phase after the handshake: turns the inbox's requests into device calls and replies. */
export class Transmission {
  requestCount = 0;
  /** The client has sent NBD_CMD_DISC. */
  sentDisconnect = false;
  readonly parked: ParkedRequests;
  private readonly requests: DeviceRequests;
  private readonly replies: Replies;
  private readonly run: TransferRun;
  private readonly request = new Request();
  private readonly deviceBytes: number;
  /** Set while the payload of a refused write is skipped. Clients expect no reply before they have sent it all. */
  private pendingRefusal: Failure | undefined = undefined;

  constructor(
    private readonly link: Link,
    readonly device: BlockDevice,
    readonly agreement: Agreement,
    refusedWrite?: RefusedWrite,
  ) {
    this.deviceBytes = device.sizeBytes;
    this.replies = new Replies(link.outbox, agreement.structuredReplies);
    this.requests = new DeviceRequests(device, (error) => link.reportFault(error));
    this.parked = new ParkedRequests(link, this.requests, this.replies);
    this.run = new TransferRun(link, this.requests, this.replies, this.parked);
    if (refusedWrite === undefined) return;
    this.pendingRefusal = refusedWrite.failure;
    this.request.cookieHigh = refusedWrite.cookieHigh;
    this.request.cookieLow = refusedWrite.cookieLow;
  }

  /** Unlike `requestCount`, this includes one that is still arriving or waiting. */
  get hasHeardRequest(): boolean {
    return this.requestCount > 0 || this.link.inbox.sizeBytes > 0;
  }

  get refusedWrite(): RefusedWrite | undefined {
    const { cookieHigh, cookieLow } = this.request;
    return this.pendingRefusal && { cookieHigh, cookieLow, failure: this.pendingRefusal };
  }

  /** For input that will never be served. */
  scanForDisconnect(rest: Buffer): void {
    const last = rest.subarray(-REQUEST_BYTES);
    this.sentDisconnect ||=
      last.length === REQUEST_BYTES &&
      last.readUInt32BE(0) === REQUEST_MAGIC &&
      last.readUInt16BE(6) === Command.disconnect;
  }

  /** Serves requests until it has to pause. The caller flushes the outbox. */
  advance(deadlineMs: number): Pause {
    const { outbox } = this.link;
    for (;;) {
      if (outbox.congested || this.parked.full) return Pause.blocked;
      const rationed = this.link.isRationed();
      if (rationed) outbox.flush();
      if (rationed && (!outbox.idle || this.parked.count > 0)) return Pause.blocked;
      const pause = this.takeBatch(rationed);
      this.run.execute();
      if (pause !== undefined) return pause;
      if (this.link.hasFullBatch()) outbox.flush();
      if (performance.now() >= deadlineMs) return Pause.outOfTime;
    }
  }

  /** Gathers one run, and serves the request that ended it if that is of another sort. */
  private takeBatch(rationed: boolean): Pause | undefined {
    const { request, run } = this;
    const { inbox } = this.link;
    if (this.pendingRefusal !== undefined) {
      if (inbox.skipping) return Pause.needsInput;
      this.replies.failure(request, this.pendingRefusal);
      this.pendingRefusal = undefined;
    }
    while (inbox.has(REQUEST_BYTES)) {
      const { view, address } = inbox.buffer!;
      if (view.getUint32(inbox.start) !== REQUEST_MAGIC) {
        this.link.reportViolation('a request does not start with the magic number');
        return Pause.finished;
      }
      request.decode(view, inbox.start);
      const { command, length } = request;
      if (command === Command.disconnect) {
        this.sentDisconnect = true;
        return Pause.finished;
      }
      const refusal = refusalOf(request, this.deviceBytes, this.agreement);
      if (refusal !== undefined) return this.refuse(refusal);

      const messageBytes = command === Command.write ? REQUEST_BYTES + length : REQUEST_BYTES;
      if (!inbox.has(messageBytes)) return this.awaitPayload();
      const joinsRun = command <= Command.write && length > 0 && length <= MAX_IMMEDIATE_BYTES;
      if (joinsRun && !run.accepts(request)) return undefined;
      if (command <= Command.write && !inbox.isReserved && !this.hasMemory()) return Pause.needsMemory;
      const payload = address + inbox.start + REQUEST_BYTES;
      inbox.skip(messageBytes);
      this.requestCount++;
      if (!joinsRun) {
        run.execute();
        this.serveAlone(payload);
        return undefined;
      }
      if (command === Command.write) run.add(request, payload);
      else run.addRead(request);
      if ((rationed || this.link.hasFullBatch()) && inbox.sizeBytes > 0) return undefined;
    }
    return Pause.needsInput;
  }

  private hasMemory(): boolean {
    const { length } = this.request;
    return length <= OWN_REQUEST_BYTES || this.link.askForMemory(length);
  }

  private awaitPayload(): Pause {
    const { inbox } = this.link;
    if (!inbox.wantsRoom) return Pause.needsInput;
    // First, as the run's payloads are about to move.
    this.run.execute();
    if (!this.hasMemory()) return Pause.needsMemory;
    inbox.reserve();
    return Pause.needsInput;
  }

  private refuse(refusal: Failure): Pause | undefined {
    const { command, length } = this.request;
    const payloadBytes = command === Command.write ? length : 0;
    this.requestCount++;
    this.run.execute();
    if (payloadBytes > MAX_SKIPPED_BYTES) {
      this.replies.failure(this.request, refusal);
      this.link.reportViolation(`a write of ${payloadBytes} bytes is too long to skip`);
      return Pause.finished;
    }
    this.link.inbox.skip(REQUEST_BYTES + payloadBytes);
    this.pendingRefusal = refusal;
    return undefined;
  }

  private serveAlone(payload: number): void {
    const { request, device, replies } = this;
    try {
      if (request.command === Command.flush) device.flush();
      // An empty range needs no work, and no cache stands in front of the device.
      if (request.length === 0 || request.command === Command.cache)
        return replies.outcome(request, Outcome.done);
      switch (request.command) {
        case Command.read:
          return this.parked.read(request);
        case Command.write:
          return this.parked.write(request, this.link.inbox.surrender(), payload);
        case Command.trim:
          return this.clear('discard');
        case Command.writeZeroes:
          return this.clear(request.flags & CommandFlag.noHole ? 'zeroAllocated' : 'zero');
        case Command.blockStatus:
          return replies.extents(request, collectExtents(device, request));
      }
    } catch (error) {
      this.link.reportFault(error);
      replies.outcome(request, Outcome.ioError);
    }
  }

  private clear(operation: RangeOperation): void {
    const { request } = this;
    const outcome = this.requests.clear(operation, request.offset, request.length);
    if (outcome === Outcome.deferred) this.parked.clear(operation, request);
    else this.replies.outcome(request, outcome);
  }
}

/** The extents from the start of the request's range. They may cover only a part; the client then asks again. */
function collectExtents(device: BlockDevice, { offset, length, flags }: Request): Extent[] {
  const maxExtents = flags & CommandFlag.oneExtent ? 1 : MAX_EXTENTS;
  const deadlineMs = performance.now() + TURN_MS;
  const extents: Extent[] = [];
  let coveredBytes = 0;
  do {
    const next = device.extentAt(offset + coveredBytes, length - coveredBytes);
    const last = extents.at(-1);
    if (last?.state === next.state)
      extents[extents.length - 1] = { ...last, length: last.length + next.length };
    else if (extents.length < maxExtents) extents.push(next);
    else break;
    coveredBytes += next.length;
  } while (coveredBytes < length && performance.now() < deadlineMs);
  return extents;
}
