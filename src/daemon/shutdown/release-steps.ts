import { constants } from 'node:fs';
import { open } from 'node:fs/promises';
import { errnoCodeOf } from '../../linux/errno.js';
import { runWithoutForking } from '../../linux/exec.js';
import { readKernelFile } from '../../linux/kernel-files.js';
import { parseSwaps } from '../../linux/proc-tables.js';
import { swapOffApart } from '../swap/apart.js';
import { describeUse } from '../swap/nbd-devices.js';
import { missingRoomBytes } from '../swap/swap-off.js';
import { runTool } from '../swap/tools.js';
import type { KernelClient } from './kernel-clients.js';

/** What the daemon asks of the host while it stops. Nothing here makes the serving thread wait for a device. */
export interface ReleaseSteps {
  /** A sentence for each client that is still in use. */
  describeUses(clients: readonly KernelClient[]): Promise<string[]>;
  /** Unmounts and takes swap off. Rejects with the reason, or with what the user must do instead. */
  release(clients: readonly KernelClient[]): Promise<void>;
  mayFit(clients: readonly KernelClient[]): boolean;
  isHostShuttingDown(): Promise<boolean>;
}

/** Sees what /proc does not show, such as a mount in another namespace. */
async function isClaimed(path: string): Promise<boolean> {
  try {
    await (await open(path, constants.O_RDONLY | constants.O_EXCL)).close();
    return false;
  } catch (error) {
    return errnoCodeOf(error) === 'EBUSY';
  }
}

async function describeUses(clients: readonly KernelClient[]): Promise<string[]> {
  const uses: string[] = [];
  for (const client of clients) {
    const use = describeUse(client) ?? ((await isClaimed(client.path)) ? 'in use' : undefined);
    if (use !== undefined) uses.push(`${client.path} is ${use}`);
  }
  return uses;
}

/** Those that this daemon may change. */
function ownOf(clients: readonly KernelClient[]): KernelClient[] {
  return process.geteuid?.() === 0 ? clients.filter(({ isRecorded }) => isRecorded) : [];
}

/** For clients that are no longer in use. The kernel logs errors about a server that simply leaves. */
export async function disconnect(clients: readonly KernelClient[]): Promise<void> {
  for (const { path } of ownOf(clients)) await runTool('nbd-client', ['-d', path]);
}

async function release(socketPath: string, clients: readonly KernelClient[]): Promise<void> {
  const own = ownOf(clients);
  const failures: string[] = [];
  for (const { path } of own.filter(({ mountPoints }) => mountPoints.length > 0)) {
    const said = await runWithoutForking(`exec chrt --other 0 umount --all-targets ${path} </dev/null 2>&1`);
    if (said.trim() !== '') failures.push(said.trim().replaceAll('\n', ' '));
  }
  if (own.some(({ swaps }) => swaps.length > 0)) await swapOffApart(socketPath);
  for (const { swaps, mountPoints } of clients.filter((client) => !own.includes(client))) {
    failures.push(...swaps.map(({ path }) => `run \`swapoff ${path}\` as root`));
    failures.push(...mountPoints.map((path) => `run \`umount ${path}\` as root`));
  }
  if (failures.length > 0) throw new Error(failures.join('; '));
}

function mayFit(clients: readonly KernelClient[]): boolean {
  const allAreas = parseSwaps(readKernelFile('/proc/swaps') ?? '');
  const memoryInfo = readKernelFile('/proc/meminfo') ?? '';
  return clients
    .flatMap(({ swaps }) => swaps)
    .every((area) => missingRoomBytes(area, allAreas, memoryInfo) <= 0);
}

async function isHostShuttingDown(): Promise<boolean> {
  return (await runWithoutForking('exec systemctl is-system-running </dev/null 2>&1')).trim() === 'stopping';
}

export function hostReleaseSteps(socketPath: string): ReleaseSteps {
  return { describeUses, release: (clients) => release(socketPath, clients), mayFit, isHostShuttingDown };
}
