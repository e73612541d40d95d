import { ErrnoError } from '../linux/errno.js';
import { type Address, PAGE_BYTES } from '../linux/memory.js';
import { createPool } from '../pool/drivers.js';
import { compactPool } from './background/compact.js';
import { markIdle } from './background/idle.js';
import { planRecompression, recompress } from './background/recompress.js';
import { checkRanges, writeBack } from './background/writeback.js';
import type { BackingFile } from './backing/backing-file.js';
import type { Extent, Operation, Outcome, RangeOperation, Transfers } from './block-device.js';
import { ConfigurableDevice } from './configurable-device.js';
import { describeDevice, describeNextPage } from './describe.js';
import type {
  Device,
  DeviceStats,
  PageState,
  RecompressRequest,
  Supervision,
  WritebackRequest,
  WriteListener,
} from './device.js';
import { MAX_DISK_BYTES } from './device.js';
import { findExtent } from './io/extents.js';
import { Mutex } from './mutex.js';
import { PageStore } from './page-store.js';
import { type DeviceEnvironment, Settings } from './settings.js';
import { throttleFaults } from './throttle-faults.js';
import { Volume } from './volume.js';

function announce(listeners: readonly WriteListener[], offset: number, length: number): void {
  for (let at = 0; at < listeners.length; at++) listeners[at](offset, length);
}

function announceAll(listeners: readonly WriteListener[], { count, offsets, lengths }: Transfers): void {
  if (listeners.length === 0) return;
  for (let item = 0; item < count; item++) announce(listeners, offsets[item], lengths[item]);
}

/** One zram device through its life: configured, given a size, used, and reset. */
export class ZramDevice extends ConfigurableDevice implements Device {
  sizeBytes = 0;
  attachedClients = 0;
  departedClients = 0;
  readonly readListeners: WriteListener[] = [];
  readonly writeListeners: WriteListener[] = [];
  volume: Volume | undefined = undefined;
  /** Called when the device has been given a size, and when it is being reset. */
  onVolumeChange: (volume: Volume | undefined) => void = () => undefined;
  private readonly environment: DeviceEnvironment;
  private readonly transitions = new Mutex();
  private sizing = false;

  constructor(name: string, environment: DeviceEnvironment) {
    super(name);
    const onFault = throttleFaults(environment.clock, (text) => environment.onFault(`${name}: ${text}`));
    this.environment = { ...environment, onFault };
  }

  get initialized(): boolean {
    return this.volume !== undefined;
  }

  get threadCount(): number {
    return this.environment.threads.count;
  }

  protected get committed(): boolean {
    return this.initialized || this.sizing;
  }

  setBacking(open: (() => Promise<BackingFile>) | undefined): Promise<void> {
    return this.transitions.run(async () => {
      this.refuseOnceSized('the backing store');
      const previous = this.settings.backingFile;
      this.settings.backingFile = await open?.();
      await previous?.close();
    });
  }

  setDiskSize(requestedBytes: number): Promise<void> {
    return this.transitions.run(async () => {
      if (!(requestedBytes > 0)) throw new ErrnoError('EINVAL', 'disksize must be more than zero');
      this.refuseOnceSized('disksize');
      if (requestedBytes > MAX_DISK_BYTES) throw new ErrnoError('ENOMEM', 'disksize can be 16 TiB at most');
      const pageCount = Math.ceil(requestedBytes / PAGE_BYTES);
      this.sizing = true;
      try {
        await this.settings.backingFile?.prepare(pageCount * PAGE_BYTES);
        this.volume = new Volume(new PageStore(pageCount, this.settings, this.environment));
        this.sizeBytes = pageCount * PAGE_BYTES;
      } finally {
        this.sizing = false;
      }
      this.onVolumeChange(this.volume);
    });
  }

  reset(): Promise<void> {
    return this.transitions.run(async () => {
      if (this.attachedClients > 0) {
        throw new ErrnoError('EBUSY', `${this.name} is in use by an NBD client; disconnect it first`);
      }
      const { volume, settings } = this;
      this.volume = undefined;
      this.sizeBytes = 0;
      this.settings = new Settings();
      this.onVolumeChange(undefined);
      await volume?.close();
      await settings.backingFile?.close();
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
    this.sized().requests.read(transfers);
  }

  write(transfers: Transfers): void {
    announceAll(this.writeListeners, transfers);
    this.sized().requests.write(transfers);
  }

  clear(operation: RangeOperation, offset: number, length: number): Outcome {
    if (operation !== 'discard') announce(this.writeListeners, offset, length);
    return this.sized().requests.clear(operation, offset, length);
  }

  enqueue(operation: Operation, offset: number, length: number, address: Address): Promise<Outcome> {
    if (operation !== 'discard')
      announce(operation === 'read' ? this.readListeners : this.writeListeners, offset, length);
    return this.sized().requests.enqueue(operation, offset, length, address);
  }

  extentAt(offset: number, maxLength: number): Extent {
    const { store, requests } = this.sized();
    // A waiting write may be about to fill a hole, and "data" is never a wrong answer.
    const extent = findExtent(store.slots, offset, maxLength);
    return requests.locks.blocks(offset, extent.length, false) ? { ...extent, state: 'data' } : extent;
  }

  flush(): void {
    this.sized().store.counters.flushes++;
  }

  freePages(firstPage: number, endPage: number): boolean {
    return this.sized().requests.free(firstPage, endPage);
  }

  resetMemoryPeak(): void {
    const store = this.volume?.store;
    if (store) store.counters.memoryPeakBytes = store.pool.totalBytes;
  }

  async compact(supervision: Supervision = {}): Promise<void> {
    const volume = this.sized();
    await volume.operate(supervision, (pacer) => compactPool(volume.store.pool, pacer));
    volume.store.arena.trim();
  }

  async markIdle(ageSeconds: number | 'all', supervision: Supervision = {}): Promise<void> {
    const volume = this.sized();
    await volume.operate(supervision, (pacer) => markIdle(volume.store, ageSeconds, pacer));
  }

  async writeback(request: WritebackRequest, supervision: Supervision = {}): Promise<void> {
    const volume = this.sized();
    const { store, evictor } = volume;
    if (!evictor) {
      throw new ErrnoError('ENODEV', `${this.name} has no backing store; write backing_dev before disksize`);
    }
    checkRanges(request, store.slots.pageCount);
    await volume.operateAlone('writeback', supervision, (pacer) => writeBack(store, evictor, request, pacer));
  }

  async recompress(request: RecompressRequest, supervision: Supervision = {}): Promise<void> {
    const volume = this.sized();
    const how = planRecompression(volume, request);
    await volume.operateAlone('recompression', supervision, (pacer) =>
      recompress(volume, request, how, pacer),
    );
  }

  stats(): DeviceStats {
    return describeDevice(this.settings, this.volume);
  }

  describeClasses(): string {
    return (this.volume?.store.pool ?? createPool(this.poolName)).describeClasses();
  }

  nextPageState(fromIndex: number): PageState | undefined {
    return this.volume && describeNextPage(this.volume.store, fromIndex);
  }

  accessedAtMs(index: number): number {
    const slots = this.volume?.store.slots;
    return slots?.meta(index) ? slots.accessedAtMs(index) : 0;
  }

  private sized(): Volume {
    if (this.volume) return this.volume;
    throw new ErrnoError('EINVAL', `${this.name} has no size yet; write disksize first`);
  }
}
