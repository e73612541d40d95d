import { resolve } from 'node:path';
import type { TransportChoice } from '../config/keys.js';
import { LOCK_SUFFIX } from '../config/paths.js';
import { DaemonUnreachableError } from '../control/socket/client.js';
import { type Attachment, findAttachments, forgetAttachment } from '../host/attachments.js';
import { driverOf, type KernelTransport } from '../host/drivers.js';
import { describeUse, isClaimed, type KernelDevice } from '../host/kernel-devices.js';
import { messageOf } from '../linux/errno.js';
import { tryLockFile } from '../linux/files.js';
import type { Attacher, AttachRequest } from './attachers/attacher.js';
import { nbdAttacher } from './attachers/nbd.js';
import { ublkAttacher } from './attachers/ublk.js';
import { answers, findDevice } from './probe.js';
import { removeSwapAlias } from './swap-alias.js';
import { controlClientOf, isUnknownCall } from './tools.js';

const ATTACHERS: Readonly<Record<KernelTransport, Attacher>> = { nbd: nbdAttacher, ublk: ublkAttacher };

interface AttachResult {
  readonly device: KernelDevice;
  /** False if the export had the device already. */
  readonly isNew: boolean;
  readonly warnings: readonly string[];
}

/** Disconnects a device, but never one that is in use: nbd-client would do that without a word. */
export async function detach(socketPath: string, devicePath: string): Promise<void> {
  const device = await findDevice(devicePath);
  const use = describeUse(device);
  if (use !== undefined) throw new Error(`${device.path} is ${use}, so it stays attached`);
  if (device.attachmentId !== undefined) {
    if (await isClaimed(device.path)) throw new Error(`${device.path} is in use, so it stays attached`);
    await ATTACHERS[device.transport].detach(socketPath, device);
  }
  removeSwapAlias(device.path);
  forgetAttachment(socketPath, device.path);
}

/** False too while the daemon is being replaced: the keeper then holds its lock. */
export async function isDaemonGoneForGood(socketPath: string): Promise<boolean> {
  const lock = await tryLockFile(`${resolve(socketPath)}${LOCK_SUFFIX}`);
  await lock?.release();
  return lock !== undefined;
}

/**
 * The devices of a daemon that will never come back hold their requests, so that a swapoff or an unmount would
 * hang. This makes them fail for as long as the work takes. The work must not make this thread wait for one.
 */
export async function withDeadDevicesFailing<Result>(
  socketPath: string,
  work: () => Promise<Result>,
): Promise<Result> {
  const attachments = findAttachments(socketPath);
  if (attachments.length === 0 || !(await isDaemonGoneForGood(socketPath))) return work();
  for (const [transport, attacher] of Object.entries(ATTACHERS)) {
    const [devices, inner] = [attachments.filter((device) => device.transport === transport), work];
    work = () => attacher.withRequestsFailing(socketPath, devices, inner);
  }
  return work();
}

/** The export's present device, if it has one that works. A dead daemon's unused devices are cleared away. */
async function findWorkingAttachment({
  socketPath,
  exportName,
}: AttachRequest): Promise<Attachment | undefined> {
  for (const attachment of findAttachments(socketPath)) {
    if (attachment.exportName !== exportName) continue;
    if (await answers(attachment.path)) return attachment;
    const use = describeUse(attachment);
    if (use !== undefined) throw new Error(`${attachment.path} is ${use}, but no longer reaches its daemon`);
    await detach(socketPath, attachment.path);
  }
  return undefined;
}

/** Gives the export a device of the kernel's, or returns the one that it has. */
export async function attach(request: AttachRequest): Promise<AttachResult> {
  const { socketPath, exportName, devicePath } = request;
  const existing = await findWorkingAttachment(request);
  if (existing) {
    if (devicePath === undefined || (await findDevice(devicePath)).path === existing.path)
      return { device: existing, isNew: false, warnings: [] };
    // Two devices on one export would overwrite each other's data.
    throw new Error(`${exportName} is already attached as ${existing.path}`);
  }
  if (devicePath !== undefined && [request.transport, driverOf(devicePath).transport].includes('ublk')) {
    throw new Error(
      `the kernel chooses the name of a new ublk device: leave ${devicePath} out, and pass --transport ublk`,
    );
  }
  const transport = devicePath ? 'nbd' : (request.transport ?? (await askTransport(socketPath, exportName)));
  try {
    const device = await ATTACHERS[transport === 'auto' ? 'ublk' : transport].attach(request);
    return { device, isNew: true, warnings: [] };
  } catch (error) {
    // A daemon that did not answer may yet add its device, and the export would then have two.
    if (transport !== 'auto' || error instanceof DaemonUnreachableError) throw error;
    const warnings = [`using NBD, since ${messageOf(error)}`];
    return { device: await nbdAttacher.attach(request), isNew: true, warnings };
  }
}

export async function askTransport(socketPath: string, exportName: string): Promise<TransportChoice> {
  try {
    return await controlClientOf(socketPath).call<TransportChoice>('transport', { exportName });
  } catch (error) {
    if (isUnknownCall(error)) return 'nbd';
    throw error;
  }
}
