import { MAX_TRANSFERS, Outcome, Transfers } from '../../device/block-device.js';
import { type Address, copyMemory } from '../../linux/memory.js';
import type { DeviceRequests } from '../device-requests.js';
import type { Link } from './link.js';
import type { ParkedRequests } from './parked-requests.js';
import { Command } from './protocol.js';
import type { Replies } from './replies.js';
import { Request } from './request.js';

/**
 * Consecutive reads, or consecutive writes, which go to the device in one call. A write's payload stays in the
 * inbox, and a read's data lands behind its header in the outbox, so neither may change before `execute`.
 */
export class TransferRun {
  private readonly transfers = new Transfers();
  private readonly cookies = new Int32Array(2 * MAX_TRANSFERS);
  private readonly recalled = new Request();
  private command: number = Command.read;

  constructor(
    private readonly link: Link,
    private readonly requests: DeviceRequests,
    private readonly replies: Replies,
    private readonly parked: ParkedRequests,
  ) {}

  /** If not, execute the run first. */
  accepts({ command, length }: Request): boolean {
    const { count } = this.transfers;
    if (count === 0) return true;
    if (command !== this.command || count === MAX_TRANSFERS) return false;
    return command === Command.write || this.link.outbox.fits(this.replies.readHeaderBytes + length);
  }

  addRead(request: Request): void {
    const { outbox } = this.link;
    const { readHeaderBytes } = this.replies;
    const at = outbox.reserve(readHeaderBytes + request.length);
    const { view, address } = outbox.buffer!;
    this.replies.putReadHeader(view, at, request);
    this.add(request, address + at + readHeaderBytes);
  }

  add(request: Request, address: Address): void {
    const index = this.transfers.count;
    this.command = request.command;
    this.cookies[2 * index] = request.cookieHigh;
    this.cookies[2 * index + 1] = request.cookieLow;
    this.transfers.add(request.offset, request.length, address);
  }

  /** Answers or parks every request of the run, and empties it. */
  execute(): void {
    const { transfers } = this;
    if (transfers.count === 0) return;
    this.requests.run(this.command === Command.read ? 'read' : 'write', transfers);
    if (this.command === Command.read) this.settleReads();
    else this.settleWrites();
    transfers.count = 0;
  }

  private settleWrites(): void {
    const { count, outcomes, addresses } = this.transfers;
    for (let index = 0; index < count; index++) {
      const outcome = outcomes[index] as Outcome;
      if (outcome === Outcome.deferred) this.parked.writeCopy(this.recall(index), addresses[index]);
      else this.replies.outcome(this.recall(index), outcome);
    }
  }

  private settleReads(): void {
    const { count, outcomes } = this.transfers;
    let index = 0;
    while (index < count && outcomes[index] === Outcome.done) index++;
    if (index === count) return;
    this.withdrawUnfilledReplies(index);
    for (; index < count; index++) {
      const outcome = outcomes[index] as Outcome;
      if (outcome === Outcome.deferred) this.parked.read(this.recall(index));
      else if (outcome !== Outcome.done) this.replies.outcome(this.recall(index), outcome);
    }
  }

  private withdrawUnfilledReplies(firstUnfilled: number): void {
    const { count, outcomes, addresses, lengths } = this.transfers;
    const { outbox } = this.link;
    const { readHeaderBytes } = this.replies;
    let target = addresses[firstUnfilled] - readHeaderBytes;
    for (let index = firstUnfilled + 1; index < count; index++) {
      if (outcomes[index] !== Outcome.done) continue;
      copyMemory(target, addresses[index] - readHeaderBytes, readHeaderBytes + lengths[index]);
      target += readHeaderBytes + lengths[index];
    }
    outbox.sizeBytes = (target - outbox.buffer!.address) | 0;
  }

  private recall(index: number): Request {
    const request = this.recalled;
    request.command = this.command;
    request.cookieHigh = this.cookies[2 * index];
    request.cookieLow = this.cookies[2 * index + 1];
    request.offset = this.transfers.offsets[index];
    request.length = this.transfers.lengths[index];
    return request;
  }
}
