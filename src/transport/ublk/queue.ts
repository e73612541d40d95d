import { closeSync, openSync } from 'node:fs';
import { constants } from 'node:os';
import type { BlockDevice } from '../../device/block-device.js';
import { errnoCodeOfNumber } from '../../linux/errno.js';
import { Entry, KernelMapping, RingOperation } from '../../linux/io-uring.js';
import { libc } from '../../linux/libc.js';
import { Region, roundUpToHostPage } from '../../linux/memory.js';
import { CAP_SYS_ADMIN, encodeCommand, type UblkDevice } from './control.js';
import { DESCRIPTOR_WORDS, Requests, type Tags } from './requests.js';
import { RingLoop, type RingOwner } from './ring-loop.js';

const FETCH = encodeCommand(0x20, 16);
const COMMIT_AND_FETCH = encodeCommand(0x21, 16);
const { EAGAIN, EIO, ENODEV, ENOMEM } = constants.errno;

const CAPABILITY_VERSION_3 = 0x20080522;

const capget = libc.func('int capget(void *, void *)');
const capset = libc.func('int capset(void *, void *)');

/** For this thread alone, and only if the kernel lets it. */
function withoutAdminCapability(action: () => void): void {
  const header = Int32Array.of(CAPABILITY_VERSION_3, 0);
  const sets = new Int32Array(6);
  if (capget(header, sets) !== 0) return action();
  capset(header, sets.with(0, sets[0] & ~(1 << CAP_SYS_ADMIN)));
  try {
    action();
  } finally {
    capset(header, sets);
  }
}

/** Our side of a ublk device: for each tag, a command that waits in the kernel for the next request. */
export class Queue implements RingOwner, Tags {
  /** Undefined if every request is to fail. */
  readonly requests: Requests | undefined;
  /** Resolves when the kernel has stopped the device, for whatever reason, and the queue has closed it. */
  readonly ended: Promise<void>;
  readonly bufferBytes: number;
  readonly addresses: Float64Array;
  descriptors: Int32Array = new Int32Array(0);

  private readonly buffers: Region;
  private readonly fd: number;
  private readonly loop: RingLoop;
  private readonly owner: number;
  private mapping: KernelMapping | undefined = undefined;
  /** What each tag last sent, in case the kernel had no memory to take it. */
  private readonly commands: Int32Array;
  private readonly results: Int32Array;
  private readonly arrived: Uint16Array;
  private arrivedCount = 0;
  private liveCount: number;
  private isPaused = false;
  private markEnded!: () => void;

  constructor(
    { id, depth, bufferBytes }: UblkDevice,
    device: BlockDevice | undefined,
    readonly reportFault: (error: unknown) => void,
  ) {
    this.bufferBytes = bufferBytes;
    // Resident from the start: swap needs them when there is no memory left. Nobody reads a failing queue's.
    const buffers = (this.buffers = new Region(device ? depth * bufferBytes : bufferBytes));
    buffers.populate(0, buffers.sizeBytes);
    this.addresses = Float64Array.from(
      { length: depth },
      (_, tag) => buffers.address + (device ? tag * bufferBytes : 0),
    );
    this.commands = new Int32Array(depth).fill(FETCH);
    this.results = new Int32Array(depth);
    this.arrived = new Uint16Array(depth);
    this.liveCount = depth;
    this.requests = device && new Requests(this, device);
    this.ended = new Promise((resolve) => (this.markEnded = resolve));
    this.fd = openSync(`/dev/ublkc${id}`, 'r+');
    try {
      ({ loop: this.loop, id: this.owner } = RingLoop.join(this));
    } catch (error) {
      closeSync(this.fd);
      throw error;
    }
  }

  /** Makes the queue ready for the device's start or recovery. Even if this throws, only a stop ends the queue. */
  fetchAll(): void {
    const { ring } = this.loop;
    const depth = this.arrived.length;
    ring.submit();
    for (let tag = 0; tag < depth; tag++) this.send(tag);
    // The driver looks for partitions only if its server is privileged. It holds the device's lock meanwhile,
    // so that a server that died then could neither end nor be replaced. zram has no partitions either.
    withoutAdminCapability(() => ring.submit());
    // After the fetches: a process that died between the two steps would otherwise keep the mapping from all others.
    this.mapping = new KernelMapping(this.fd, 0, roundUpToHostPage(4 * DESCRIPTOR_WORDS * depth), 'read');
    this.descriptors = this.mapping.words;
  }

  /** Requests that come from now on stay unanswered, so that the kernel gives them to the next server. */
  async pause(): Promise<void> {
    this.isPaused = true;
    await this.requests?.settle();
    if (this.liveCount > 0) this.loop.ring.submit();
  }

  resume(): void {
    this.isPaused = false;
    this.serve();
  }

  /** Lets a paused process end. The device stays open till then, which keeps the next server from starting too soon. */
  abandon(): void {
    if (this.liveCount > 0) this.loop.leave(this.owner);
    this.liveCount = this.arrivedCount = 0;
  }

  complete(tag: number, result: number): void {
    if (result === 0) this.arrived[this.arrivedCount++] = tag;
    else if (result === -ENOMEM || result === -EAGAIN) this.send(tag);
    else this.endTag(result);
  }

  serve(): void {
    const { arrived, arrivedCount } = this;
    if (arrivedCount === 0 || this.isPaused) return;
    this.arrivedCount = 0;
    if (this.requests) this.requests.serve(arrived, arrivedCount);
    else for (let index = 0; index < arrivedCount; index++) this.answer(arrived[index], -EIO);
  }

  answer(tag: number, result: number): void {
    this.commands[tag] = COMMIT_AND_FETCH;
    this.results[tag] = result;
    this.send(tag);
  }

  onParked(): void {
    this.loop.giveWay();
  }

  /** `struct ublksrv_io_cmd`, for queue 0. */
  private send(tag: number): void {
    const { ring } = this.loop;
    const { entries } = ring;
    const at = ring.prepare(RingOperation.driverCommand, this.fd, this.owner, tag);
    entries[at + Entry.command] = this.commands[tag];
    entries[at + Entry.payload] = tag << 16;
    entries[at + Entry.payload + 1] = this.results[tag];
    // Not through putUint64: an address that is passed to a function can become garbage.
    entries[at + Entry.payload + 2] = this.addresses[tag];
    entries[at + Entry.payload + 3] = this.addresses[tag] / 2 ** 32;
  }

  private endTag(result: number): void {
    if (result !== -ENODEV)
      this.reportFault(new Error(`the ublk driver refused a command with ${errnoCodeOfNumber(-result)}`));
    if (--this.liveCount > 0) return;
    this.loop.leave(this.owner);
    this.mapping?.unmap();
    this.buffers.releaseAll();
    closeSync(this.fd);
    this.markEnded();
  }
}
