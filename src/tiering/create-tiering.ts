import { byTier } from '../device/counters.js';
import type { ZramDevice } from '../device/zram-device.js';
import type { Clock } from '../linux/clock.js';
import { ErrnoError, messageOf } from '../linux/errno.js';
import { AccessMonitor } from './access-monitor.js';
import { PolicyCounters, PolicySettings } from './policy-settings.js';
import { Policy } from './policy.js';
import type { Tiering } from './tiering.js';

class DeviceTiering implements Tiering {
  readonly monitor: AccessMonitor;
  private wanted = false;
  private policy: Policy | undefined = undefined;
  private settings = new PolicySettings();
  private policyCounters = new PolicyCounters();

  constructor(
    private readonly device: ZramDevice,
    clock: Clock,
    private readonly onFault: (message: string) => void,
  ) {
    this.monitor = new AccessMonitor(device, clock);
    device.onVolumeChange = (volume) => {
      if (volume === undefined) this.restoreDefaults();
      this.monitor.restart();
      this.startOrStop();
    };
  }

  get auto(): boolean {
    return this.wanted;
  }

  set auto(wanted: boolean) {
    this.wanted = wanted;
    if (wanted) this.monitor.enabled = true;
    this.startOrStop();
  }

  get cpuQuotaPercent(): number {
    return this.settings.cpuQuotaPercent;
  }

  set cpuQuotaPercent(percent: number) {
    if (!(percent >= 1 && percent <= 100)) {
      throw new ErrnoError('EINVAL', `the CPU quota must be 1 to 100 percent, not ${percent}`);
    }
    this.settings.cpuQuotaPercent = percent;
  }

  get coldAfterSeconds(): number {
    return this.settings.coldAfterSeconds;
  }

  set coldAfterSeconds(seconds: number) {
    if (!(seconds > 0))
      throw new ErrnoError('EINVAL', `the cold age must be more than 0 seconds, not ${seconds}`);
    this.settings.coldAfterSeconds = seconds;
  }

  counters(): Record<string, number> {
    const counters = this.device.volume?.store.counters;
    const reads = Object.entries(byTier(counters?.tierReads ?? new Float64Array(5)));
    return {
      busy: Number(this.policy?.busy ?? false),
      ...this.policyCounters,
      cpu_ms: Math.round(this.policyCounters.cpu_ms),
      pages_promoted: counters?.promotedPages ?? 0,
      ...Object.fromEntries(reads.map(([tier, pages]) => [`reads_${tier}`, pages])),
    };
  }

  private restoreDefaults(): void {
    this.wanted = this.monitor.enabled = false;
    this.settings = new PolicySettings();
    this.policyCounters = new PolicyCounters();
  }

  private startOrStop(): void {
    const { volume, name } = this.device;
    if (!this.wanted || volume === undefined) {
      this.policy?.stop();
      this.policy = undefined;
      return;
    }
    try {
      this.policy ??= new Policy(volume, this.monitor, this.settings, this.policyCounters);
    } catch (error) {
      this.wanted = false;
      this.onFault(`${name}: cannot start the tiering policy: ${messageOf(error)}`);
    }
  }
}

/** Gives a device its access monitor and its policy, both off. */
export function createTiering(device: ZramDevice, clock: Clock, onFault: (message: string) => void): Tiering {
  return new DeviceTiering(device, clock, onFault);
}
