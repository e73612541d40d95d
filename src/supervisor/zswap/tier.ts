import { totalmem } from 'node:os';
import { join } from 'node:path';
import type { Logger } from 'pino';
import type { ZswapMode } from '../../config/keys.js';
import { describeZswapKernel, type ZswapKernel } from '../../host/zswap/kernel.js';
import { ZswapParameters } from '../../host/zswap/parameters.js';
import { readZswapUsage } from '../../host/zswap/usage.js';
import { type Clock, systemClock } from '../../linux/clock.js';
import { messageOf } from '../../linux/errno.js';
import {
  isKernelZram,
  isSwapOffUnderWay,
  parseSwaps,
  readKernelFile,
  type SwapEntry,
} from '../../linux/kernel-files.js';
import { Demotion, type SwapDevice } from './demotion.js';
import { HelperWriteback, type ZswapWriteback } from './writeback.js';

const RETRY_MS = 10_000;
const COMPRESSOR = 'lz4';
const ACCEPT_PERCENT = '90';
/** Of the host's memory, for a device without `mem_limit`. */
const DEFAULT_LIMIT_SHARE = 0.5;

export interface ZswapReport {
  readonly mode: ZswapMode;
  /** Whether this daemon has turned zswap on, and keeps its limit. */
  readonly isManaged: boolean;
  /** Why not, although there is swap and the mode asks for it. */
  readonly obstacle?: string;
  /** Whether the mode `yes` would pass that by. */
  readonly canInsist: boolean;
  /** Why cold pages do not come down. */
  readonly failure?: string;
  readonly limitBytes: number;
  /** What this daemon has had written back because it was cold. */
  readonly demotedBytes: number;
}

export interface ZswapTierOptions {
  readonly socketPath: string;
  readonly mode: ZswapMode;
  /** Those that are swap as a whole. */
  readonly swapDevices: () => readonly SwapDevice[];
  /** Whether a daemon's socket has swap, by the records that outlive it. */
  readonly hasSwap: (socketPath: string) => boolean;
  readonly hasMemory: () => boolean;
  readonly log: Pick<Logger, 'info'>;
  readonly root?: string;
  readonly clock?: Clock;
  readonly kernel?: ZswapKernel;
  readonly writeback?: ZswapWriteback;
  readonly ramBytes?: number;
}

/** Keeps zswap in front of this daemon's swap for as long as there is any, within what the pools leave of their limits. */
export class ZswapTier {
  mode: ZswapMode;
  private readonly parameters: ZswapParameters;
  private readonly kernel: ZswapKernel;
  private readonly clock: Clock;
  private readonly ramBytes: number;
  private readonly demotion: Demotion;
  private isManaged = false;
  /** An earlier daemon on this socket may have taken zswap. */
  private mayOwn = true;
  private obstacle: string | undefined;
  private canInsist = false;
  private failure: string | undefined;
  private limit = { percent: 0, wantedPercent: -1, atMs: -Infinity };
  private retryAtMs = -Infinity;
  private work: Promise<void> | undefined;
  private isAwaited = false;
  private fronted: readonly SwapDevice[] = [];

  constructor(private readonly options: ZswapTierOptions) {
    const { root, hasMemory } = options;
    this.mode = options.mode;
    this.parameters = new ZswapParameters(root);
    this.kernel = options.kernel ?? describeZswapKernel();
    this.clock = options.clock ?? systemClock;
    this.ramBytes = options.ramBytes ?? totalmem();
    this.demotion = new Demotion({
      kernel: this.kernel,
      writeback: options.writeback ?? new HelperWriteback(),
      clock: this.clock,
      ramBytes: this.ramBytes,
      readUsage: () => readZswapUsage(root),
      mayWork: () =>
        !this.isAwaited && hasMemory() && !isSwapOffUnderWay(this.readSwaps(), this.readProc('meminfo')),
    });
  }

  /** Call it every second while there are attachments. */
  update(): Promise<void> {
    return (this.work ??= this.step().finally(() => (this.work = undefined)));
  }

  /** Resolves once zswap is as the mode and the swap now ask, or cannot be. */
  async settle(): Promise<void> {
    while (this.work) {
      this.isAwaited = true;
      await this.work.catch(() => {});
    }
    this.isAwaited = true;
    this.retryAtMs = -Infinity;
    await this.update().finally(() => (this.isAwaited = false));
  }

  report(): ZswapReport {
    const { mode, isManaged, obstacle, canInsist, failure } = this;
    const limitBytes = isManaged ? Math.floor((this.ramBytes * this.limit.percent) / 100) : 0;
    return {
      mode,
      isManaged,
      obstacle,
      canInsist,
      failure,
      limitBytes,
      demotedBytes: this.demotion.demotedBytes,
    };
  }

  private async step(): Promise<void> {
    const { socketPath, swapDevices, hasSwap, hasMemory } = this.options;
    const devices = swapDevices();
    if (this.mode === 'no' || devices.length === 0) {
      this.obstacle = undefined;
      this.mayOwn &&= this.isManaged || (await this.parameters.readOwner()) === socketPath;
      // A successor knows its swap only a moment after it has started.
      if (this.mayOwn && (this.mode === 'no' || !hasSwap(socketPath))) await this.release();
      return;
    }
    const mayRetry = this.clock.nowMs() >= this.retryAtMs;
    if (!this.isManaged && mayRetry && (this.isAwaited || hasMemory())) await this.take(devices);
    if (!this.isManaged) return;
    this.obstacle = this.findKernelZram();
    this.canInsist = this.obstacle !== undefined;
    if (this.obstacle !== undefined) return this.release();
    await this.applyLimit(devices);
    if (this.clock.nowMs() >= this.retryAtMs) await this.demote(devices);
  }

  private async take(devices: readonly SwapDevice[]): Promise<void> {
    const { parameters } = this;
    const { socketPath, hasSwap, log } = this.options;
    const owner = await parameters.readOwner();
    this.mayOwn = true;
    this.retryAtMs = this.clock.nowMs() + RETRY_MS;
    const flaw = await this.findFlaw();
    this.obstacle = flaw ?? (await this.findOtherPlans(owner !== undefined));
    this.canInsist = this.obstacle !== flaw;
    const formerOwner = owner !== undefined && owner !== socketPath && !hasSwap(owner) ? owner : undefined;
    if (this.obstacle === undefined && !(await parameters.claim(socketPath, formerOwner)))
      this.obstacle = 'another uzram daemon manages it';
    if (this.obstacle !== undefined) return owner === socketPath ? this.release() : undefined;
    try {
      await parameters.set('zpool', this.kernel.allocator);
      // A kernel without it has another, which is slower but will do.
      await parameters.set('compressor', COMPRESSOR).catch(() => {});
      // It would write back pages that are still in use, just when programs wait for the device.
      await parameters.set('shrinker_enabled', 'N');
      await this.applyLimit(devices);
      await parameters.set('enabled', 'Y');
    } catch (error) {
      this.obstacle = messageOf(error);
      return this.release();
    }
    this.isManaged = true;
    this.retryAtMs = -Infinity;
    if (owner !== socketPath) log.info('zswap now keeps the hot pages of swap');
  }

  private async findFlaw(): Promise<string | undefined> {
    if ((await this.parameters.read('enabled')) === undefined) return 'this kernel has no zswap';
    if (this.kernel.flaw !== undefined) return this.kernel.flaw;
    // Linux cannot turn on a zswap whose start has failed.
    for (const name of ['compressor', 'zpool'] as const)
      if ((await this.parameters.read(name)) === '') return `this kernel's zswap has no ${name}`;
    return undefined;
  }

  private async findOtherPlans(isTaken: boolean): Promise<string | undefined> {
    if (this.mode === 'yes') return undefined;
    const bootOption = /(?:^| )(zswap\.\S+)/.exec(this.readProc('cmdline'))?.[1];
    if (bootOption !== undefined) return `the kernel was booted with ${bootOption}`;
    return !isTaken && (await this.parameters.read('enabled')) === 'Y'
      ? 'it is on already, with settings that are not ours'
      : this.findKernelZram();
  }

  /** zswap is in front of all swap, and would compress that one's pages twice. */
  private findKernelZram(): string | undefined {
    const zram = this.mode === 'auto' ? this.readSwaps().find(({ path }) => isKernelZram(path)) : undefined;
    return zram && `the kernel's own zram, ${zram.path}, is swap too`;
  }

  private async applyLimit(devices: readonly SwapDevice[]): Promise<void> {
    const stores = devices.flatMap(({ device }) => device.started?.store ?? []);
    const limits = stores.map(
      ({ settings }) => settings.memoryLimitBytes || this.ramBytes * DEFAULT_LIMIT_SHARE,
    );
    const limitBytes = limits.reduce((sum, bytes) => sum + bytes, 0);
    const poolBytes = stores.reduce((sum, { pool }) => sum + pool.totalBytes, 0);
    const { memoryBytes } = readZswapUsage(this.options.root);
    this.fronted = devices;
    stores.forEach(({ zswap }, index) => (zswap.memoryBytes = (memoryBytes * limits[index]) / limitBytes));

    const wantedPercent = Math.max(
      0,
      Math.min(100, Math.floor(((limitBytes - poolBytes) / this.ramBytes) * 100)),
    );
    const atMs = this.clock.nowMs();
    if (wantedPercent === this.limit.wantedPercent && atMs - this.limit.atMs < RETRY_MS) return;
    await this.parameters.set('accept_threshold_percent', ACCEPT_PERCENT);
    const percent = await this.parameters.set('max_pool_percent', String(wantedPercent), this.mode === 'yes');
    this.limit = { percent: Number(percent), wantedPercent, atMs };
  }

  private async demote(devices: readonly SwapDevice[]): Promise<void> {
    try {
      await this.demotion.update(devices);
      this.failure = undefined;
    } catch (error) {
      this.failure = messageOf(error);
      this.retryAtMs = this.clock.nowMs() + RETRY_MS;
      // The helper may have ended with the limit lowered.
      this.limit.atMs = -Infinity;
      await this.applyLimit(devices);
    }
  }

  private async release(): Promise<void> {
    const { socketPath, log } = this.options;
    this.demotion.stop();
    for (const { device } of this.fronted) if (device.started) device.started.store.zswap.memoryBytes = 0;
    if (((await this.parameters.readOwner()) ?? socketPath) === socketPath) await this.parameters.release();
    if (this.isManaged) log.info("put zswap's settings back");
    this.isManaged = false;
    this.failure = undefined;
    this.fronted = [];
    this.limit.atMs = -Infinity;
  }

  private readSwaps(): SwapEntry[] {
    return parseSwaps(this.readProc('swaps'));
  }

  private readProc(name: string): string {
    return readKernelFile(join(this.options.root ?? '/', 'proc', name)) ?? '';
  }
}
