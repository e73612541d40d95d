import { type Attachment, findAttachments, forgetAttachment } from '../host/attachments.js';
import { DRIVERS, findDriver } from '../host/drivers.js';
import { attachmentIdOf, describeUse } from '../host/kernel-devices.js';
import { missingRoomNowBytes } from '../host/swap-fit.js';
import { restoreVmSettings } from '../host/sysctls.js';
import { messageOf } from '../linux/errno.js';
import type { SwapEntry } from '../linux/kernel-files.js';
import { detach, withDeadDevicesFailing } from './attach.js';
import { answers, findDevice, findSignature } from './probe.js';
import { askDaemon, runTool, withHostLock } from './tools.js';
import { releaseZswapIfUnused } from './zswap.js';

interface SwapOffRequest {
  readonly socketPath: string;
  /** By default, every swap device of the socket. */
  readonly devicePath?: string;
}

const MIB = 1024 * 1024;

async function askReturningBytes(socketPath: string, area: SwapEntry): Promise<number> {
  const daemon = await askDaemon<{ freedSlots?: { path: string; returningBytes: number }[] }>(socketPath);
  return daemon.freedSlots?.find(({ path }) => path === area.path)?.returningBytes ?? 0;
}

async function refuseUnlessItFits(socketPath: string, area: SwapEntry): Promise<void> {
  if (missingRoomNowBytes(area) <= 0) return;
  const returningBytes = await askReturningBytes(socketPath, area).catch(() => 0);
  const missingBytes = missingRoomNowBytes(area) - returningBytes;
  if (missingBytes <= 0) return;
  throw new Error(
    `its ${Math.ceil(area.usedBytes / MIB)} MiB do not fit in memory, by ${Math.ceil(missingBytes / MIB)} MiB: ` +
      'stop some programs or add other swap, and try again',
  );
}

/** A device that is still attached may yet become swap by hand. */
export async function restoreHostIfUnused(socketPath: string): Promise<void> {
  const attachments = findAttachments(socketPath);
  if (attachments.length === 0) await restoreVmSettings();
  await releaseZswapIfUnused(
    socketPath,
    attachments.some(({ swaps }) => swaps.length > 0),
  );
}

/** Returns whether the device was one for swap, or has been named and has no other way to go. If not, it is left alone. */
async function takeOff({ socketPath, devicePath }: SwapOffRequest, device: Attachment): Promise<boolean> {
  if (device.swaps.length === 0 && describeUse(device) !== undefined) return false;
  const alive = await answers(device.path);
  // blkid would read programs' pages, which can look like anything, and freed slots, which the checking mode reports.
  const isSwap = device.swaps.some(({ path }) => path === device.path);
  const holdsSwap = alive && (isSwap || (await findSignature(device.path)) === 'swap');
  const mustGo = !DRIVERS[device.transport].hasClientProcess && devicePath !== undefined;
  if (device.swaps.length === 0 && alive && !holdsSwap && !mustGo) return false;
  try {
    for (const area of device.swaps) {
      if (alive) await refuseUnlessItFits(socketPath, area);
      await runTool('swapoff', [area.path]);
    }
  } catch (error) {
    throw new Error(`${device.path} stays attached and in use as swap: ${messageOf(error)}`, {
      cause: error,
    });
  }
  // The daemon still holds every page, and these were other programs' memory.
  if (holdsSwap) await runTool('blkdiscard', [device.path]);
  await detach(socketPath, device.path);
  return true;
}

async function chooseDevices({ socketPath, devicePath }: SwapOffRequest): Promise<Attachment[]> {
  const attachments = findAttachments(socketPath);
  if (devicePath === undefined) return attachments;
  // A ublk device that has been detached is gone.
  if (findDriver(devicePath) === DRIVERS.ublk && attachmentIdOf(devicePath) === undefined) return [];
  const { path, attachmentId } = await findDevice(devicePath);
  const chosen = attachments.filter((attachment) => attachment.path === path);
  if (chosen.length === 0 && attachmentId !== undefined) {
    throw new Error(`${path} is not attached to ${socketPath}: name its daemon's socket with --socket`);
  }
  if (attachmentId === undefined) forgetAttachment(socketPath, path);
  return chosen;
}

async function takeAllOff(request: SwapOffRequest): Promise<string[]> {
  const done: string[] = [];
  const failures: string[] = [];
  for (const device of await chooseDevices(request)) {
    try {
      if (await takeOff(request, device)) done.push(device.path);
      else if (request.devicePath !== undefined)
        failures.push(`${device.path} is not swap, and is left as it is`);
    } catch (error) {
      failures.push(messageOf(error));
    }
  }
  await restoreHostIfUnused(request.socketPath);
  if (failures.length > 0) throw new Error(failures.join('; '));
  return done;
}

/**
 * Takes swap off, frees what the daemon held for it, and detaches. Returns the devices. Safe to repeat, and
 * needs no living daemon. A device whose swapoff fails stays attached, and the others are still tried.
 */
export function swapOff(request: SwapOffRequest): Promise<string[]> {
  return withHostLock(() => withDeadDevicesFailing(request.socketPath, () => takeAllOff(request)));
}
