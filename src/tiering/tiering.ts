import type { Monitor } from './monitor.js';

/** What looks after one device. It follows the device's size and resets by itself. */
export interface Tiering {
  readonly monitor: Monitor;
  /** Whether the policy runs. Turning it on turns the monitor on too. Off by default, and after a reset. */
  auto: boolean;
  /** The share of one CPU that the policy may use while no writer waits for it, 1 to 100. */
  cpuQuotaPercent: number;
  /** How long a page goes unused before it counts as cold. */
  coldAfterSeconds: number;
  /** What the policy did, and why writes were refused, by snake_case name. */
  counters(): Readonly<Record<string, number>>;
}
