import { basename } from 'node:path';
import { DEFAULT_SWAP_PRIORITY } from '../config/device-settings.js';
import type { ZswapMode } from '../config/keys.js';
import { findAttachments } from '../host/attachments.js';
import { DRIVERS } from '../host/drivers.js';
import { inspectHardening, type StepFinding } from '../host/hardening-steps.js';
import { describeUse, type KernelDevice } from '../host/kernel-devices.js';
import { raiseMinFree, tuneVmSettings } from '../host/sysctls.js';
import { messageOf } from '../linux/errno.js';
import { writeKernelFile } from '../linux/kernel-files.js';
import { attach, detach } from './attach.js';
import type { AttachRequest } from './attachers/attacher.js';
import { findDevice, findSignature } from './probe.js';
import { makeSwapAlias } from './swap-alias.js';
import { restoreHostIfUnused } from './swap-off.js';
import { askDaemon, runTool, withHostLock } from './tools.js';
import { settleZswap } from './zswap.js';

/** The part of a daemon's description that says whether swap on it is safe. */
interface DaemonSafety {
  readonly pid: number;
  readonly harden: boolean;
  readonly allowUnsafeSwap: boolean;
}

const describe = ({ goal, risk, remedy }: StepFinding): string =>
  `the daemon could not ${goal}, so ${risk}: ${remedy}`;

/** `refuseUnsafeSwap` for a daemon that has described itself. */
export function judgeSwapSafety(daemon: DaemonSafety, allowUnsafe: boolean, root = '/'): string[] {
  const lacking = inspectHardening(daemon.pid, root).filter(({ inEffect }) => !inEffect);
  const unhardened = [
    'the daemon runs with --no-harden, so swap on it would hang the host: restart it without',
  ];
  const dangers = daemon.harden ? lacking.filter(({ isVital }) => isVital).map(describe) : unhardened;
  if (dangers.length === 0 || allowUnsafe || daemon.allowUnsafeSwap) {
    return daemon.harden ? lacking.map(describe) : unhardened;
  }
  throw new Error(
    `${dangers.join('; and ')}. To swap at that risk, pass --allow-unsafe-swap or set allow-unsafe-swap = yes`,
  );
}

/**
 * Throws, with the cause and its remedy, if the daemon lacks a step without which the host hangs, unless the caller
 * or the daemon's own settings allow that. Returns a warning for each step that it lacks.
 */
export async function refuseUnsafeSwap(socketPath: string, allowUnsafe: boolean): Promise<string[]> {
  return judgeSwapSafety(await askDaemon<DaemonSafety>(socketPath), allowUnsafe);
}

interface SwapOnRequest extends AttachRequest {
  readonly priority?: number;
  /** For swapon, with commas between. Discard is added if they leave it out. */
  readonly options?: string;
  /** Goes ahead although a step without which the host can hang is not in effect. */
  readonly allowUnsafe?: boolean;
  /** In place of the daemon's setting, until its last swap goes. */
  readonly zswap?: ZswapMode;
}

interface SwapOnResult {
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

/** Returns a sentence for each setting that the kernel refused. */
function tuneQueue({ path, transport }: KernelDevice): string[] {
  return DRIVERS[transport].queueSettings.flatMap(([name, value]) => {
    try {
      writeKernelFile(`/sys/block/${basename(path)}/queue/${name}`, value);
      return [];
    } catch (error) {
      return [`cannot set ${name} of ${path} to ${value}: ${messageOf(error)}`];
    }
  });
}

async function refuseUnlessBlank(device: KernelDevice, exportName: string): Promise<void> {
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
  const daemon = await askDaemon<DaemonSafety & { swappiness?: number }>(socketPath);
  const risks = judgeSwapSafety(daemon, request.allowUnsafe ?? false);
  const isFirst = !findAttachments(socketPath).some(({ swaps }) => swaps.length > 0);
  const { device, isNew, warnings: remarks } = await attach(request);
  const wasActive = device.swaps.length > 0;
  try {
    if (!wasActive) await refuseUnlessBlank(device, exportName);
    const warnings = [
      ...risks,
      ...remarks,
      ...tuneQueue(device),
      ...(await tuneVmSettings(daemon.swappiness)),
    ];
    await raiseMinFree();
    // Before the swap is on, or the daemon might act on the mode that this replaces.
    await settleZswap(socketPath, request.zswap ?? (isFirst ? 'configured' : undefined));
    if (!wasActive) {
      await runTool('mkswap', ['--label', exportName, device.path]);
      await runTool('swapon', [
        '--priority',
        String(priority),
        `--options=${swapOptions(options)}`,
        request.devicePath === undefined ? makeSwapAlias(device.path) : device.path,
      ]);
    }
    const [area] = (await findDevice(device.path)).swaps;
    if (!area) throw new Error(`swapon succeeded, but ${device.path} is not in /proc/swaps`);
    warnings.push(...(await settleZswap(socketPath, request.zswap)));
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
      await restoreHostIfUnused(socketPath);
    } catch (undoError) {
      throw new Error(`${messageOf(error)}; and then ${messageOf(undoError)}`, { cause: undoError });
    }
    throw error;
  }
}

/** Attaches an export and swaps on it. Safe to repeat. After a failure the host is as it was. */
export function swapOn(request: SwapOnRequest): Promise<SwapOnResult> {
  return withHostLock(() => attachAndSwap(request));
}
