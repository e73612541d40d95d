import { messageOf } from '../../linux/errno.js';
import { attach, detach, findDevice, findSignature, type AttachRequest } from './attach.js';
import { inTurn } from './in-turn.js';
import { describeUse, type NbdDevice } from './nbd-devices.js';
import { tuneQueue } from './queue-settings.js';
import { restoreHostIfUnused } from './swap-off.js';
import { refuseUnsafeSwap } from './swap-safety.js';
import { runTool } from './tools.js';
import { raiseMinFree, raiseReadAhead } from './vm-settings.js';

/** zram-generator's, which puts it before any swap on disk. */
export const DEFAULT_SWAP_PRIORITY = 100;

export interface SwapOnRequest extends AttachRequest {
  readonly priority?: number;
  /** For swapon, with commas between. Discard is added if they leave it out. */
  readonly options?: string;
  /** Goes ahead although a step without which the host can hang is not in effect. */
  readonly allowUnsafe?: boolean;
}

export interface SwapOnResult {
  readonly devicePath: string;
  readonly sizeBytes: number;
  readonly priority: number;
  readonly wasActive: boolean;
  readonly warnings: readonly string[];
}

/** Without discard the daemon never learns that a page is free, and holds it for ever. */
export function swapOptions(options: string): string {
  const given = options.split(',').map((option) => option.trim());
  const kept = given.filter((option) => option !== '' && option !== 'discard=once');
  return (kept.some((option) => /^discard(=pages)?$/.test(option)) ? kept : [...kept, 'discard']).join(',');
}

async function refuseUnlessBlank(device: NbdDevice, exportName: string): Promise<void> {
  const use = describeUse(device);
  if (use !== undefined) throw new Error(`${exportName} is ${use} as ${device.path}, so it cannot be swap`);
  const signature = await findSignature(device.path);
  if (signature === undefined || signature === 'swap') return;
  throw new Error(
    `${exportName} holds ${signature}, which swap would destroy: ` +
      `use another export, or empty this one with \`uzram set ${exportName} reset 1\` and give it a size again`,
  );
}

async function attachAndSwap(request: SwapOnRequest): Promise<SwapOnResult> {
  const { priority = DEFAULT_SWAP_PRIORITY, options = '', exportName, socketPath } = request;
  const risks = await refuseUnsafeSwap(socketPath, request.allowUnsafe ?? false);
  const { device, isNew } = await attach(request);
  const wasActive = device.swaps.length > 0;
  try {
    if (!wasActive) await refuseUnlessBlank(device, exportName);
    const warnings = [...risks, ...tuneQueue(device.path), ...raiseReadAhead()];
    raiseMinFree();
    if (!wasActive) {
      await runTool('mkswap', ['--label', exportName, device.path]);
      await runTool('swapon', [
        '--priority',
        String(priority),
        `--options=${swapOptions(options)}`,
        device.path,
      ]);
    }
    const [area] = (await findDevice(device.path)).swaps;
    if (!area) throw new Error(`swapon succeeded, but ${device.path} is not in /proc/swaps`);
    return {
      devicePath: device.path,
      sizeBytes: device.sizeBytes,
      priority: area.priority,
      wasActive,
      warnings,
    };
  } catch (error) {
    try {
      if (isNew) await detach(socketPath, device.path);
      restoreHostIfUnused(socketPath);
    } catch (undoError) {
      throw new Error(`${messageOf(error)}; and then ${messageOf(undoError)}`, { cause: undoError });
    }
    throw error;
  }
}

/** Attaches an export and swaps on it. Safe to repeat. After a failure the host is as it was. */
export function swapOn(request: SwapOnRequest): Promise<SwapOnResult> {
  return inTurn(() => attachAndSwap(request));
}
