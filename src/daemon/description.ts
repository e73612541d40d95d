import { readFileSync } from 'node:fs';
import type { FreedSlotsReport } from '../host/freed-slots/trackers.js';
import type { Condition } from '../host/health/conditions.js';
import type { ClientDescription } from '../transport/exports.js';

/** What a daemon says of itself in `ControlClient.snapshot()`. */
export interface DaemonDescription {
  readonly pid: number;
  readonly version: string;
  readonly uptimeSeconds: number;
  readonly residentBytes: number;
  readonly socketPath: string;
  readonly controlPath: string;
  readonly controlMode: 'fuse' | 'files';
  /** `HOST:PORT`, if it serves TCP too. */
  readonly listen?: string;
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
}

export function packageVersion(): string {
  const text = readFileSync(new URL('../../package.json', import.meta.url), 'utf8');
  return (JSON.parse(text) as { version: string }).version;
}
