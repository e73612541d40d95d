import { closeSync } from 'node:fs';
import type { CodecSpec } from '../codec/codec.js';
import { availableCodecNames, checkCodecSpec, resolveCodecName } from '../codec/registry.js';
import { fastestChecksumName } from '../linux/checksum.js';
import type { Clock } from '../linux/clock.js';
import { ErrnoError, messageOf } from '../linux/errno.js';
import { type Address, PAGE_BYTES } from '../linux/memory.js';
import { State } from '../linux/state.js';
import { createPool, poolNames } from '../pool/registry.js';
import {
  type BlockDevice,
  type Extent,
  type Operation,
  Outcome,
  type RangeListener,
  type RangeOperation,
  type Transfers,
} from './block-device.js';
import type { Supervision } from './pacer.js';
import { planRecompression, recompress, type RecompressRequest } from './recompression/recompress.js';
import { DeviceRecord, type Sections } from './record.js';
import { findExtent } from './requests/page-range.js';
import {
  checkSavedSettings,
  type DeviceEnvironment,
  type Layout,
  MAX_DISK_BYTES,
  MAX_PRIORITY,
  Settings,
} from './settings.js';
import { StartedDevice } from './started-device.js';
import { describeDevice, describeNextPage, type DeviceStats, type PageState } from './stats.js';
import { openStore } from './store/open-store.js';
import { markIdle } from './store/scan.js';
import { Mutex } from './turns.js';
import { compactPool } from './upkeep.js';
import type { BackingFile, BackingRecord } from './writeback/backing-store.js';
import { reopenBacking } from './writeback/open-backing.js';
import { checkRanges, writeBack, type WritebackRequest } from './writeback/writeback.js';

function checkWhole(what: string, value: number, min: number, max = Number.MAX_SAFE_INTEGER): number {
  if (Number.isInteger(value) && value >= min && value <= max) return value;
  const range = max === Number.MAX_SAFE_INTEGER ? `${min} or more` : `${min} to ${max}`;
  throw new ErrnoError('EINVAL', `${what} must be a whole number, ${range}, not ${value}`);
}

function announce(listeners: readonly RangeListener[], offset: number, length: number): void {
  for (let at = 0; at < listeners.length; at++) listeners[at](offset, length);
}

function announceAll(listeners: readonly RangeListener[], { count, offsets, lengths }: Transfers): void {
  if (listeners.length === 0) return;
  for (let item = 0; item < count; item++) announce(listeners, offsets[item], lengths[item]);
}

export const heldBackingName = (deviceName: string): string => `backing-${deviceName}`;

export const reloadInProgress = (): ErrnoError =>
  new ErrnoError('EBUSY', 'the daemon is being reloaded; try again in a moment');

const QUIET_MS = 5000;

/** A failing disk fails thousands of requests a second: report one, and count the rest. */
function throttleFaults(clock: Clock, report: (message: string) => void): (message: string) => void {
  let quietUntilMs = 0;
  let unreported = 0;
  return (message) => {
    if (clock.nowMs() < quietUntilMs) return void unreported++;
    report(unreported > 0 ? `${message} (after ${unreported} unreported faults)` : message);
    quietUntilMs = clock.nowMs() + QUIET_MS;
    unreported = 0;
  };
}

/**
 * One zram device through its life: configured, started by its size, used, and reset. The rules that depend on its
 * state or on a value's range are enforced here, with the kernel's errno; turning text into values is the caller's job.
 */
export class Device implements BlockDevice {
  sizeBytes = 0;
  attachedClients = 0;
  /** How many have ever detached. Nothing lowers it. */
  departedClients = 0;
  /** Both outlast a reset. Zeroing counts as writing. */
  readonly readListeners: RangeListener[] = [];
  readonly writeListeners: RangeListener[] = [];
  started: StartedDevice | undefined = undefined;
  /** Called when the device has been given a size or has adopted its pages, and when it is being reset. */
  onStartOrReset: (started: StartedDevice | undefined) => void = () => undefined;
  /** Called when the limit on memory or on writeback has been set. */
  onLimitChange: () => void = () => undefined;
  /** Called when background work must end, until the next `onStartOrReset`. */
  onSuspend: () => void = () => undefined;
  readonly record: DeviceRecord;
  private settings = this.defaultSettings();
  private readonly environment: DeviceEnvironment;
  private readonly transitions = new Mutex();
  private sizing = false;
  /** While the device is suspended: what starts each request that waits. */
  private parked: (() => void)[] | undefined = undefined;
  /** Whether its folder holds pages that could not be adopted. */
  private hasLeftovers = false;

  constructor(
    readonly name: string,
    environment: DeviceEnvironment,
    folder = State.private(),
  ) {
    const onFault = throttleFaults(environment.clock, (text) => environment.onFault(`${name}: ${text}`));
    this.environment = { ...environment, onFault };
    this.record = new DeviceRecord(folder);
    this.record.sections.set('settings', () => this.settings.describe());
  }

  get initialized(): boolean {
    return this.started !== undefined;
  }

  get threadCount(): number {
    return this.environment.threads.count;
  }

  /** By priority; undefined where none is set. */
  get codecs(): readonly (CodecSpec | undefined)[] {
    return this.settings.codecs;
  }

  get poolName(): string {
    return this.settings.poolName;
  }

  get backingPath(): string | undefined {
    return this.settings.backingFile?.path;
  }

  get compressedWriteback(): boolean {
    return this.settings.compressedWriteback;
  }

  get encryptBacking(): boolean {
    return this.settings.encryptBacking;
  }

  get memoryLimitBytes(): number {
    return this.settings.memoryLimitBytes;
  }

  set memoryLimitBytes(sizeBytes: number) {
    this.settings.memoryLimitBytes =
      Math.ceil(checkWhole('mem_limit', sizeBytes, 0) / PAGE_BYTES) * PAGE_BYTES;
    this.onLimitChange();
  }

  /** The remaining budget, in blocks. */
  get writebackLimit(): number {
    return this.settings.writebackLimit;
  }

  set writebackLimit(blocks: number) {
    this.settings.writebackLimit = checkWhole('writeback_limit', blocks, 0);
    this.onLimitChange();
  }

  get writebackLimitEnabled(): boolean {
    return this.settings.writebackLimitEnabled;
  }

  set writebackLimitEnabled(enabled: boolean) {
    this.settings.writebackLimitEnabled = enabled;
    this.onLimitChange();
  }

  get writebackBatchSize(): number {
    return this.settings.writebackBatchSize;
  }

  set writebackBatchSize(blocks: number) {
    this.settings.writebackBatchSize = checkWhole('writeback_batch_size', blocks, 1);
  }

  /** Another algorithm starts from its own defaults, since a level means something else to each. */
  setAlgorithm(priority: number, text: string): void {
    checkWhole('priority', priority, 0, MAX_PRIORITY);
    const name = resolveCodecName(text);
    if (name === undefined) {
      throw new ErrnoError(
        'EINVAL',
        `unknown algorithm "${text}"; choose from ${availableCodecNames().join(', ')}`,
      );
    }
    this.refuseOnceSized('the algorithm');
    if (this.settings.codecs[priority]?.name !== name) this.settings.codecs[priority] = { name };
  }

  setAlgorithmParameters(priority: number, parameters: Omit<CodecSpec, 'name'>): void {
    checkWhole('priority', priority, 0, MAX_PRIORITY);
    this.refuseOnceSized("an algorithm's parameters");
    const name = this.settings.codecs[priority]?.name;
    if (name === undefined) {
      throw new ErrnoError('EINVAL', `priority ${priority} has no algorithm; write recomp_algorithm first`);
    }
    const spec = { ...parameters, name };
    checkCodecSpec(spec);
    this.settings.codecs[priority] = spec;
  }

  setPool(text: string): void {
    const name = text.toLowerCase();
    if (!poolNames.includes(name)) {
      throw new ErrnoError('EINVAL', `unknown allocator "${text}"; choose from ${poolNames.join(', ')}`);
    }
    this.refuseOnceSized('the allocator');
    this.settings.poolName = name;
  }

  setCompressedWriteback(enabled: boolean): void {
    this.refuseOnceSized('compressed_writeback');
    this.settings.compressedWriteback = enabled;
  }

  setEncryptBacking(enabled: boolean): void {
    this.refuseOnceSized('backing_dev_encrypt');
    this.settings.encryptBacking = enabled;
  }

  /** Calls `open` only if the device can take a backing store; undefined removes the present one. */
  setBacking(open: (() => Promise<BackingFile>) | undefined): Promise<void> {
    return this.transition(async () => {
      this.refuseOnceSized('the backing store');
      const previous = this.settings.backingFile;
      this.settings.backingFile = await open?.();
      this.holdBacking();
      this.save();
      await previous?.close();
    });
  }

  setDiskSize(requestedBytes: number): Promise<void> {
    return this.transition(async () => {
      if (!(requestedBytes > 0)) throw new ErrnoError('EINVAL', 'disksize must be more than zero');
      this.refuseOnceSized('disksize');
      if (requestedBytes > MAX_DISK_BYTES) throw new ErrnoError('ENOMEM', 'disksize can be 16 TiB at most');
      const pageCount = Math.ceil(requestedBytes / PAGE_BYTES);
      this.sizing = true;
      try {
        await this.settings.backingFile?.prepare(pageCount * PAGE_BYTES);
        await this.startEmpty(pageCount);
      } finally {
        this.sizing = false;
      }
      this.onStartOrReset(this.started);
    });
  }

  /** Stops running operations, frees everything, closes the backing store and restores every default. */
  reset(): Promise<void> {
    return this.transition(async () => {
      if (this.attachedClients > 0) {
        throw new ErrnoError('EBUSY', `${this.name} is in use by an NBD client; disconnect it first`);
      }
      const { started, settings } = this;
      this.started = undefined;
      this.sizeBytes = 0;
      this.settings = this.defaultSettings();
      this.onStartOrReset(undefined);
      // The record must not name pages that are being freed.
      if (!this.save()) this.record.forget();
      this.holdBacking();
      this.dropLeftovers();
      await started?.close();
      if (settings.layout) this.record.folder.remove(settings.layout.folder);
      await settings.backingFile?.close();
    });
  }

  /** Writes the settings of every layer to the state. False, with a fault reported, if that failed. */
  save(): boolean {
    try {
      this.record.save();
      return true;
    } catch (error) {
      this.environment.onFault(`cannot keep the settings for the next daemon: ${messageOf(error)}`);
      return false;
    }
  }

  /** Becomes the device that its folder holds, and returns the record. If it throws, the pages are still there. */
  async adopt(): Promise<Sections> {
    const { record } = this;
    record.isFrozen = this.hasLeftovers = true;
    try {
      const sections = record.read();
      const saved = checkSavedSettings(sections);
      const settings = this.defaultSettings();
      settings.restore(saved);
      settings.backingFile = saved.backing && (await this.reopenBacking(saved.backing));
      record.removeLeftovers(saved.layout?.folder);
      if (saved.layout) this.start(saved.layout, settings);
      this.settings = settings;
      this.hasLeftovers = false;
      this.holdBacking();
      this.onStartOrReset(this.started);
      return sections;
    } finally {
      record.isFrozen = false;
    }
  }

  /** Finishes what is under way. From then on it stores nothing to the state, and requests wait for `resume`. */
  suspend(): Promise<void> {
    this.parked ??= [];
    return this.transitions.run(async () => {
      // Writers that wait for room need the policy.
      await this.started?.requests.locks.drain();
      this.onSuspend();
      await this.started?.stop();
      this.save();
      this.record.isFrozen = true;
    });
  }

  /** Adopts its own pages, since another daemon may have begun to. */
  resume(): Promise<void> {
    // A disk that hangs keeps `suspend` from ending, and need not hold up every request.
    if (!this.record.isFrozen) this.releaseParked();
    return this.transitions.run(async () => {
      if (!this.record.isFrozen) return;
      const { started, settings } = this;
      this.parked ??= [];
      await started?.settled();
      if (settings.layout) this.start(settings.layout, settings);
      started?.store.closeCodecs();
      this.record.isFrozen = false;
      if (started) this.onStartOrReset(this.started);
      this.releaseParked();
    });
  }

  attach(): void {
    this.attachedClients++;
  }

  detach(): void {
    this.attachedClients--;
    this.departedClients++;
  }

  read(transfers: Transfers): void {
    announceAll(this.readListeners, transfers);
    if (this.parked) transfers.outcomes.fill(Outcome.deferred);
    else this.sized().requests.read(transfers);
  }

  write(transfers: Transfers): void {
    announceAll(this.writeListeners, transfers);
    if (this.parked) transfers.outcomes.fill(Outcome.deferred);
    else this.sized().requests.write(transfers);
  }

  clear(operation: RangeOperation, offset: number, length: number): Outcome {
    if (operation !== 'discard') announce(this.writeListeners, offset, length);
    return this.parked ? Outcome.deferred : this.sized().requests.clear(operation, offset, length);
  }

  enqueue(operation: Operation, offset: number, length: number, address: Address): Promise<Outcome> {
    if (operation !== 'discard')
      announce(operation === 'read' ? this.readListeners : this.writeListeners, offset, length);
    const { parked } = this;
    if (!parked) return this.sized().requests.enqueue(operation, offset, length, address);
    return new Promise((resolve) =>
      parked.push(() => resolve(this.enqueue(operation, offset, length, address))),
    );
  }

  extentAt(offset: number, maxLength: number): Extent {
    if (this.parked) return { length: maxLength, state: 'data' };
    const { store, requests } = this.sized();
    // A waiting write may be about to fill a hole, and "data" is never a wrong answer.
    const extent = findExtent(store.slots, offset, maxLength);
    return requests.locks.blocks(offset, extent.length, false) ? { ...extent, state: 'data' } : extent;
  }

  flush(): void {
    if (!this.parked) this.sized().store.counters.flushes++;
  }

  /**
   * Frees pages that the host is known to be done with. False, with none freed, while a request waits on one.
   * It takes no break, so give it a few thousand stored pages at most.
   */
  freePages(firstPage: number, endPage: number): boolean {
    return !this.parked && this.sized().requests.free(firstPage, endPage);
  }

  resetMemoryPeak(): void {
    const store = this.started?.store;
    if (store) store.counters.memoryPeakBytes = store.pool.totalBytes;
  }

  async compact(supervision: Supervision = {}): Promise<void> {
    const started = this.sized();
    await started.operate(supervision, (pacer) => compactPool(started.store.pool, pacer));
    started.store.arena.trim();
  }

  async markIdle(ageSeconds: number | 'all', supervision: Supervision = {}): Promise<void> {
    const started = this.sized();
    await started.operate(supervision, (pacer) => markIdle(started.store, ageSeconds, pacer));
  }

  async writeback(request: WritebackRequest, supervision: Supervision = {}): Promise<void> {
    const started = this.sized();
    const { store, batchWriter } = started;
    if (!batchWriter) {
      throw new ErrnoError('ENODEV', `${this.name} has no backing store; write backing_dev before disksize`);
    }
    checkRanges(request, store.slots.pageCount);
    await started.operateAlone('writeback', supervision, (pacer) =>
      writeBack(store, batchWriter, request, pacer),
    );
  }

  async recompress(request: RecompressRequest, supervision: Supervision = {}): Promise<void> {
    const started = this.sized();
    const how = planRecompression(started, request);
    await started.operateAlone('recompression', supervision, (pacer) =>
      recompress(started, request, how, pacer),
    );
  }

  stats(): DeviceStats {
    return describeDevice(this.settings, this.started);
  }

  describeClasses(): string {
    return (this.started?.store.pool ?? createPool(this.poolName)).describeClasses();
  }

  /** The first stored page at or after `fromIndex`. */
  nextPageState(fromIndex: number): PageState | undefined {
    return this.started && describeNextPage(this.started.store, fromIndex);
  }

  /** When a page was last read or written, in whole milliseconds since boot; 0 if it holds nothing. */
  accessedAtMs(index: number): number {
    const slots = this.started?.store.slots;
    return slots?.meta(index) ? slots.accessedAtMs(index) : 0;
  }

  private transition(change: () => Promise<void>): Promise<void> {
    return this.transitions.run(() => {
      if (this.parked) throw reloadInProgress();
      return change();
    });
  }

  private defaultSettings(): Settings {
    return new Settings(() => this.save());
  }

  private start(layout: Layout, settings: Settings): void {
    const state = this.record.folder.within(layout.folder);
    this.started = new StartedDevice(openStore(layout, settings, this.environment, state));
    this.sizeBytes = layout.pageCount * PAGE_BYTES;
    // Adopted pages may be due for compaction or repacking.
    if (this.started.store.counters.storedPages > 0) this.started.upkeep.noteActivity();
  }

  /** The pages count for nothing until the record names their folder. */
  private async startEmpty(pageCount: number): Promise<void> {
    const { record, settings } = this;
    const layout = { pageCount, checksum: fastestChecksumName(), folder: record.unusedPagesFolder() };
    try {
      this.start(layout, settings);
      settings.layout = layout;
      record.save();
      this.dropLeftovers();
    } catch (error) {
      const { started } = this;
      this.started = settings.layout = undefined;
      this.sizeBytes = 0;
      await started?.close();
      record.folder.remove(layout.folder);
      throw error;
    }
  }

  private dropLeftovers(): void {
    if (this.hasLeftovers) this.record.removeLeftovers(this.settings.layout?.folder);
    this.hasLeftovers = false;
  }

  private async reopenBacking(saved: BackingRecord): Promise<BackingFile> {
    const { heldFiles, onFault, reopenBacking: reopen = reopenBacking } = this.environment;
    const heldFd = heldFiles?.find(heldBackingName(this.name));
    const file = await reopen(saved, onFault, heldFd);
    if (heldFd !== undefined && heldFd !== file.fd) closeSync(heldFd);
    return file;
  }

  /** The claim on a backing store lasts only while someone has it open. */
  private holdBacking(): void {
    const fd = this.settings.backingFile?.fd;
    if (fd === undefined) this.environment.heldFiles?.drop(heldBackingName(this.name));
    else this.environment.heldFiles?.hold(heldBackingName(this.name), fd);
  }

  private releaseParked(): void {
    const { parked = [] } = this;
    this.parked = undefined;
    for (const start of parked) start();
  }

  private refuseOnceSized(what: string): void {
    if (!this.initialized && !this.sizing) return;
    throw new ErrnoError(
      'EBUSY',
      `cannot change ${what} while ${this.name} has a size; write 1 to reset first`,
    );
  }

  private sized(): StartedDevice {
    if (this.started) return this.started;
    throw new ErrnoError('EINVAL', `${this.name} has no size yet; write disksize first`);
  }
}
