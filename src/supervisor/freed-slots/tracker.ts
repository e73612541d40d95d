import { readFile } from 'node:fs/promises';
import { release } from 'node:os';
import type { Device } from '../../device/device.js';
import { type KernelDevice, listKernelDevices } from '../../host/kernel-devices.js';
import { Backoff } from '../../linux/backoff.js';
import { BpfMemory, runAtEntry } from '../../linux/bpf.js';
import { systemClock } from '../../linux/clock.js';
import { errnoCodeOf, messageOf } from '../../linux/errno.js';
import { Holder } from '../../linux/holder.js';
import { hostPageBytes } from '../../linux/memory.js';
import { markUnusedSlots, withCountReader } from './catch-up.js';
import { DeviceIdentity } from './device-identity.js';
import { findKernelHooks, type KernelHooks } from './kernel-hooks.js';
import { assembleAreaFinder, assembleMarker, type ProgramPlan } from './programs.js';
import { layOutMarks, MAX_SLOTS, SlotMarks } from './slot-marks.js';
import { Sweeper } from './sweeper.js';

/** A failure may pass, as a lack of memory does. */
const FIRST_RETRY_MS = 2000;
const LAST_RETRY_MS = 3_600_000;

export interface TrackingStatus {
  /** `checking` is tracking that frees nothing. `discard` is what is left without tracking, as `off` is by choice. */
  readonly mode: 'starting' | 'tracking' | 'checking' | 'discard' | 'off';
  /** Why it is `discard`. */
  readonly reason?: string;
  readonly freedSlots: number;
  /** While checking: the reads of slots that tracking would have freed. */
  readonly falseMarks: number;
}

export interface TrackerLog {
  info(message: string): void;
  warn(message: string): void;
  error(message: string): void;
}

interface Armed {
  readonly identity: DeviceIdentity;
  readonly marks: SlotMarks;
  readonly sweeper: Sweeper;
  readonly plan: ProgramPlan;
  readonly holder: Holder;
}

const isIntact = ({ identity, holder }: Armed): boolean => identity.isAttached && !holder.hasEnded;

let kernelHooks: KernelHooks | undefined;

function explain(error: unknown): string {
  const hint =
    errnoCodeOf(error) === 'EPERM' ? ': the daemon needs CAP_SYS_ADMIN, and a sandbox that allows bpf' : '';
  return `${messageOf(error)}${hint}`;
}

/** Has the kernel tell of each slot that it frees on one swap device, and frees those pages. */
export class FreedSlotTracker {
  private armed: Armed | undefined = undefined;
  private readonly undoSteps: (() => unknown)[] = [];
  private work: Promise<void> | undefined = undefined;
  private failure: string | undefined = undefined;
  private retryAtMs = 0;
  private readonly backoff = new Backoff(FIRST_RETRY_MS, LAST_RETRY_MS);
  private falseMarks = 0;
  private isClosed = false;

  /** `path` is the whole block device, which is swap and is taken to be served by `device`. */
  constructor(
    private readonly path: string,
    private readonly device: Device,
    private readonly isConnected: () => boolean,
    private readonly isChecking: boolean,
    private readonly log: TrackerLog,
  ) {}

  get status(): TrackingStatus {
    const { armed, failure, falseMarks } = this;
    const counts = { freedSlots: armed?.marks.markedSoFar ?? 0, falseMarks };
    if (failure !== undefined) return { mode: 'discard', reason: failure, ...counts };
    return {
      mode: !armed?.identity.isProven ? 'starting' : this.isChecking ? 'checking' : 'tracking',
      ...counts,
    };
  }

  /**
   * Call it at once, and then every second or so: a program's exit frees slots without any request.
   * Sweeps need no memory, but a start does.
   */
  update(hasMemory: boolean): void {
    const { armed } = this;
    if (this.work || this.isClosed) return;
    if (armed?.identity.isProven && isIntact(armed)) armed.sweeper.schedule();
    else if (hasMemory && systemClock.nowMs() >= this.retryAtMs)
      this.work = this.establish().finally(() => (this.work = undefined));
  }

  /** No page is freed from this call on. Resolves when everything is out of the kernel. */
  async close(): Promise<void> {
    this.isClosed = true;
    await this.work;
    await this.disarm();
  }

  private async establish(): Promise<void> {
    const { log, device, path } = this;
    try {
      // Each read of such a device would fill the kernel's log with errors.
      if (!this.isConnected()) throw new Error(`${path} has lost its connection`);
      if (this.armed && !isIntact(this.armed)) await this.disarm();
      const isNews = this.armed === undefined || this.failure !== undefined;
      const { identity, sweeper } = (this.armed ??= await this.arm());
      await identity.prove();
      sweeper.schedule();
      if (isNews)
        log.info(
          `${device.name}: ${this.isChecking ? 'checking' : 'tracking'} the freed swap slots of ${path}`,
        );
      this.failure = undefined;
      this.backoff.reset();
      if (isNews) await this.catchUp(this.armed);
    } catch (error) {
      if (this.armed === undefined) await this.disarm();
      const failure = explain(error);
      if (failure !== this.failure && !this.isClosed) {
        log.warn(`${device.name}: freed swap slots are known only from discards: ${failure}`);
      }
      this.failure = failure;
      this.retryAtMs = systemClock.nowMs() + this.backoff.nextMs();
    }
  }

  /** For the slots that were freed before the marking began, as while an earlier daemon was being replaced. */
  private async catchUp({ marks, sweeper, plan }: Armed): Promise<void> {
    const { device, log } = this;
    if (!plan.hooks.counts) return;
    try {
      const count = await withCountReader(plan, (readCounts) =>
        markUnusedSlots({ device, marks, slotBytes: hostPageBytes, clock: systemClock, readCounts }),
      );
      if (count > 0)
        log.info(`${device.name}: found ${count} swap slots that were freed before tracking began`);
      sweeper.schedule();
    } catch (error) {
      log.warn(
        `${device.name}: swap slots that were freed before tracking began stay in the pool: ${explain(error)}`,
      );
    }
  }

  private async arm(): Promise<Armed> {
    const { path, device, log, undoSteps } = this;
    const hooks = (kernelHooks ??= await findKernelHooks(release()));
    const identity = new DeviceIdentity(path, device);
    undoSteps.push(() => identity.close());
    const layout = layOutMarks(Math.min(Math.floor(device.sizeBytes / hostPageBytes), MAX_SLOTS));
    const memory = await BpfMemory.create(layout.sizeBytes);
    undoSteps.push(() => memory.close());
    const marks = new SlotMarks(memory.region.buffer, layout);
    const sweeper = new Sweeper({
      device,
      marks,
      slotBytes: hostPageBytes,
      clock: systemClock,
      trustsMarks: () => !this.isClosed && identity.isProven && identity.isAttached,
      onFault: (message) => log.error(`${device.name}: ${message}`),
      onMarkedRead: this.isChecking ? (slot) => this.countFalseMark(slot) : undefined,
    });
    undoSteps.push(() => sweeper.stop());

    // A huge page has as many slots as a page has entries of 8 bytes.
    const plan = {
      hooks,
      deviceNumber: identity.deviceNumber,
      memoryFd: memory.fd,
      layout,
      longestRange: hostPageBytes / 8,
    };
    const holder = await Holder.start('uzram-bpf');
    undoSteps.push(() => holder.end());
    await runAtEntry(hooks.listingId, assembleAreaFinder(plan), holder);
    await runAtEntry(hooks.freeing.id, assembleMarker(plan), holder);
    await readFile('/proc/swaps');
    if (!marks.knowsArea) throw new Error(`the kernel lists no swap on the whole of ${path}`);
    return { identity, marks, sweeper, plan, holder };
  }

  private async disarm(): Promise<void> {
    this.armed?.sweeper.stop();
    this.armed = undefined;
    for (const undo of this.undoSteps.splice(0).reverse()) await undo();
  }

  private countFalseMark(slot: number): void {
    // blkdiscard probes the device right after swapoff, before this tracker is closed.
    const isSwap = ({ path, swaps }: KernelDevice): boolean => path === this.path && swaps.length > 0;
    if (this.falseMarks === 0 && !listKernelDevices().some(isSwap)) return;
    if (this.falseMarks++ > 0) return;
    this.log.error(`${this.device.name}: swap slot ${slot} was read although the kernel had freed it`);
  }
}
