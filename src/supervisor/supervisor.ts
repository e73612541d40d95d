import type { Logger } from 'pino';
import type { RegisteredDevice } from '../control/device-registry.js';
import type { Device } from '../device/device.js';
import type { HeldFiles } from '../device/settings.js';
import { type AttachmentRecord, findAttachments } from '../host/attachments.js';
import type { Hardening } from '../host/hardening-steps.js';
import { raiseMinFree } from '../host/sysctls.js';
import { systemClock } from '../linux/clock.js';
import { messageOf } from '../linux/errno.js';
import { isRealTime } from '../linux/threads.js';
import type { Client } from '../transport/exports.js';
import { FreedSlotTrackers } from './freed-slots/trackers.js';
import { MemoryGuard } from './guard/memory-guard.js';
import { Reserve } from './guard/reserve.js';
import { CapacityHealth } from './health/capacity.js';
import { type Condition, Conditions } from './health/conditions.js';
import { type Configuration, ConfigurationHealth } from './health/configuration-health.js';
import { DeviceHealth } from './health/device-health.js';
import { HostHealth } from './health/host-health.js';
import { KeptDisks, type KeptDisksOptions } from './kept-disks.js';
import { fillerBytesOf, Spillers } from './spill/spillers.js';
import { SwapTracker, type SwapUse } from './swap/swap-tracker.js';
import { type ZswapReport, ZswapTier, type ZswapTierOptions } from './zswap/tier.js';

const TICK_MS = 1000;
const TICKS_PER_HARDENING_CHECK = 3;
const TICKS_PER_CAPACITY_CHECK = 10;
/** It wakes another thread. */
const TICKS_PER_QUEUE_CHECK = 30;

interface SupervisorOptions {
  readonly clients: () => readonly Client[];
  readonly devices: () => readonly RegisteredDevice[];
  readonly hardening: Hardening | undefined;
  /** With the devices that were left out at the start. */
  readonly configuration?: () => Configuration;
  /** Each export's `track-freed-slots`. */
  readonly trackingOf: (exportName: string) => boolean | 'check';
  readonly heldFiles: HeldFiles | undefined;
  readonly zswap: Pick<ZswapTierOptions, 'socketPath' | 'mode'>;
  readonly kept: Pick<KeptDisksOptions, 'keeping' | 'runSync'>;
  readonly log: Logger;
}

/** Runs the defences and the checks of health, on one timer that runs only while the kernel holds a device. */
export class Supervisor {
  readonly tracker: SwapTracker;
  readonly reserve: Reserve;
  readonly freedSlots: FreedSlotTrackers;
  readonly spillers: Spillers;
  readonly zswap: ZswapTier;
  readonly keptDisks: KeptDisks;
  readonly deviceHealth: DeviceHealth;
  readonly conditions: Conditions;
  /** Whether a device without a connection is about to get another. */
  isReconnecting: (devicePath: string) => boolean = () => false;
  /** Areas whose pages are being freed. */
  freeingCount = 0;
  private readonly hostHealth: HostHealth;
  private readonly capacityHealth: CapacityHealth;
  private readonly configurationHealth: ConfigurationHealth;
  private readonly guard: MemoryGuard;
  private isGuarding = false;
  private ticks = 0;
  private cancelTick: (() => void) | undefined;

  constructor(private readonly options: SupervisorOptions) {
    const { clients, hardening, log } = options;
    const isSwap = (exportName: string): boolean => this.tracker.isSwap(exportName);
    this.tracker = new SwapTracker(clients);
    this.reserve = new Reserve(isSwap);
    this.conditions = new Conditions(log);
    this.deviceHealth = new DeviceHealth(this.conditions, isSwap, systemClock);
    this.hostHealth = new HostHealth(this.conditions, this.tracker, hardening);
    this.capacityHealth = new CapacityHealth(this.conditions, this.tracker, '/', (exportName) =>
      fillerBytesOf(this.spillers.report(), exportName),
    );
    this.configurationHealth = new ConfigurationHealth(this.conditions, this.tracker, options.configuration);
    this.guard = new MemoryGuard((message) => log.warn(message));
    this.freedSlots = new FreedSlotTrackers(
      this.tracker,
      options.trackingOf,
      log,
      () => !this.reserve.isSpent(),
    );
    const findDevice = (exportName: string): Device | undefined =>
      options.devices().find(({ name }) => name === exportName)?.device;
    this.keptDisks = new KeptDisks({
      ...options.kept,
      configuration: options.configuration ?? (() => ({ devices: [] })),
      findDevice,
      conditions: this.conditions,
      clock: systemClock,
    });
    this.spillers = new Spillers({
      findDevice,
      heldFiles: options.heldFiles,
      hasMemory: () => this.reserve.hasSpare(),
      conditions: this.conditions,
    });
    this.zswap = new ZswapTier({
      ...options.zswap,
      swapDevices: () => options.devices().filter(({ device }) => this.swapDevices.includes(device)),
      hasSwap: (socketPath) => findAttachments(socketPath).some(({ swaps }) => swaps.length > 0),
      hasMemory: () => !this.reserve.isSpent(),
      log,
    });
    this.tracker.listeners.push(this.freedSlots, {
      onSwapStart: (use) => this.onSwapStart(use),
      onSwapEnd: (use) => this.run(() => this.free(use)),
    });
  }

  private get swapDevices(): Device[] {
    return this.tracker.uses.filter(({ isWholeDevice }) => isWholeDevice).map(({ area }) => area.device);
  }

  addAttachment(attachment: AttachmentRecord): void {
    const found = this.options.devices().find(({ name }) => name === attachment.exportName);
    if (found === undefined) return;
    this.tracker.addAttachment(attachment, found.device);
    this.cancelTick?.();
    this.ticks = 0;
    this.tick();
  }

  /** Without this, `listConditions` may go by what an earlier check found in /run. */
  prepareConditions(): Promise<void> {
    return this.configurationHealth.prepare();
  }

  /** Checks afresh, so that whoever has just applied a remedy sees it work. Repairs are left to the timer. */
  listConditions(): Condition[] {
    this.run(() => this.pollDevices());
    this.checkCapacityAndConfiguration();
    this.checkQueues();
    return this.conditions.list();
  }

  /** For whoever has just turned swap on or off. */
  async settleZswap(): Promise<ZswapReport> {
    this.tracker.update();
    await this.zswap.settle();
    return this.zswap.report();
  }

  /** For a daemon that stops. */
  stop(): void {
    this.cancelTick?.();
    this.freedSlots.stop();
    this.guard.stop();
  }

  private tick(): void {
    const { tracker, hostHealth, conditions } = this;
    this.run(() => this.pollDevices());
    if (tracker.attachments.length === 0) return this.stopGuarding();
    this.cancelTick = systemClock.after(TICK_MS, () => this.tick());
    const ticks = this.ticks++;
    this.run(() => this.defend());
    this.run(() => this.freedSlots.update());
    this.run(() => this.zswap.update());
    // What follows takes memory, and can wait until the host has some. Only real time gets us any, though.
    const hasLostRealTime = this.isGuarding && !isRealTime();
    if (this.reserve.isSpent() && !hasLostRealTime) return;
    if (ticks % TICKS_PER_HARDENING_CHECK === 0 || hasLostRealTime)
      this.run(() => hostHealth.restoreHardening());
    this.run(() => this.keptDisks.update());
    // A tick ahead of the check below, so that it never waits for /run.
    if ((ticks + 2) % TICKS_PER_CAPACITY_CHECK === 0) this.run(() => this.prepareConditions());
    // Never on the first tick, which a hand-over makes once for each device while requests wait.
    if ((ticks + 1) % TICKS_PER_CAPACITY_CHECK === 0) this.checkCapacityAndConfiguration();
    const hasLongQueue = tracker.attachments.some(({ exportName }) => conditions.find('queue', exportName));
    if (ticks % TICKS_PER_QUEUE_CHECK === 0 || hasLongQueue) this.checkQueues();
  }

  private pollDevices(): void {
    this.tracker.update();
    for (const attachment of this.tracker.attachments)
      if (!this.isReconnecting(attachment.path)) this.hostHealth.checkConnection(attachment);
    for (const { device } of this.options.devices()) this.deviceHealth.review(device);
  }

  private defend(): void {
    // Only a real-time task has a reserve to defend.
    if (!this.isGuarding && isRealTime()) this.startGuarding();
    if (!this.isGuarding) return;
    this.run(() => this.hostHealth.restoreMinFree(this.reserve));
    this.reserve.update();
    this.spillers.update(this.tracker.attachments);
    this.guard.tick(this.swapDevices, this.reserve.floorBytes, this.spillers.filledBytes);
  }

  private startGuarding(): void {
    this.isGuarding = true;
    // The kernel's own vm.min_free_kbytes is too small on a small host, and a bare nbd-client leaves it so.
    // restoreMinFree reports a failure, once there is swap.
    raiseMinFree().catch(() => {});
    for (const step of [() => this.reserve.start(), () => this.guard.start()]) {
      try {
        step();
      } catch (error) {
        const message = `as swap, the daemon can hang the host: ${messageOf(error)}`;
        this.conditions.raise({ kind: 'defences', status: 'warning', message }, () => !this.isGuarding);
      }
    }
  }

  private stopGuarding(): void {
    this.isGuarding = false;
    this.spillers.update([]);
    this.run(() => this.zswap.settle());
    this.reserve.stop();
    this.guard.stop();
  }

  private checkCapacityAndConfiguration(): void {
    this.run(() => this.capacityHealth.check(this.options.devices()));
    this.run(() => this.configurationHealth.check(this.options.devices()));
    this.run(() => this.keptDisks.check());
  }

  private checkQueues(): void {
    for (const use of this.tracker.uses) this.run(() => this.hostHealth.checkQueue(use));
  }

  private onSwapStart(use: SwapUse): void {
    // The next tick checks the hardening and the queue.
    this.ticks = 0;
    if (use.isWholeDevice) return;
    const { entry, attachment } = use;
    const message = `${entry.path} is swap on a partition, which the daemon cannot defend when memory runs out`;
    this.conditions.raise(
      { kind: 'defences', exportName: attachment.exportName, status: 'warning', message },
      () => !this.tracker.uses.includes(use),
    );
  }

  private async free({ area, entry }: SwapUse): Promise<void> {
    this.freeingCount++;
    const freedBytes = await area.free().finally(() => this.freeingCount--);
    if (freedBytes === 0) return;
    this.options.log.info(
      `${entry.path} is no longer swap: freed the ${freedBytes / 1024} KiB that it left in ${area.device.name}`,
    );
  }

  /** One check that fails must not stop the others, or the daemon. */
  private run(work: () => void | Promise<void>): void {
    (async () => work())().catch((error: unknown) => {
      this.options.log.error(`a check of the daemon's health failed: ${messageOf(error)}`);
    });
  }
}
