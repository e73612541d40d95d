import { readFileSync } from 'node:fs';
import type { Flags } from '../config/given-values.js';
import type { Settings } from '../config/settings.js';
import type { FreedSlotsReport } from '../host/freed-slots/trackers.js';
import type { Condition } from '../host/health/conditions.js';
import type { ClientDescription } from '../transport/exports.js';
import type { TcpDescription } from './tcp.js';

/** Of this daemon and those before it, since the devices were made. */
export interface RecoveryReport {
  /** Undefined while it is being replaced. */
  readonly keeperPid?: number;
  readonly reloads: number;
  readonly recoveries: number;
  readonly secondsSinceRecovery?: number;
  /** The pages that this process found damaged when it took over. Reading one fails. */
  readonly lostPages: number;
}

/** What a daemon says of itself in `ControlClient.snapshot()`. */
export interface DaemonDescription extends TcpDescription {
  readonly pid: number;
  readonly version: string;
  readonly uptimeSeconds: number;
  readonly residentBytes: number;
  readonly socketPath: string;
  readonly controlPath: string;
  readonly controlMode: 'fuse' | 'files';
  /** Whether it was asked to harden itself, whatever came of each step. */
  readonly harden: boolean;
  /** Whether swap may go on although the host can then hang. */
  readonly allowUnsafeSwap: boolean;
  readonly clients: readonly ClientDescription[];
  /** An earlier release leaves this and the next two out. */
  readonly conditions?: readonly Condition[];
  /** Whether it is freeing what a device that was swap left behind. */
  readonly isFreeingSwap?: boolean;
  readonly freedSlots?: readonly FreedSlotsReport[];
  /** Undefined with `--no-recover`, and from an earlier release. */
  readonly recovery?: RecoveryReport;
}

/** The answer to the call `origin`: how the first daemon was started. */
export interface Origin {
  readonly settings: Settings;
  readonly flags: Flags;
  readonly directory?: string;
  readonly isService: boolean;
  readonly recoveries: number;
}

export function packageVersion(): string {
  const text = readFileSync(new URL('../../package.json', import.meta.url), 'utf8');
  return (JSON.parse(text) as { version: string }).version;
}
