import { constants, existsSync } from 'node:fs';
import { open, realpath } from 'node:fs/promises';
import { basename, resolve } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { errnoCodeOf, messageOf } from '../../linux/errno.js';
import { PAGE_BYTES, Region } from '../../linux/memory.js';
import { runTool } from '../tools.js';
import { type Attachment, findAttachments, forgetAttachment, recordAttachment } from './attachments.js';
import { describeUse, type KernelDevice, listKernelDevices } from './kernel-devices.js';

export interface AttachRequest {
  readonly socketPath: string;
  /** By its listed name, so that an attachment by another spelling is recognised. */
  readonly exportName: string;
  /** The first free one by default. */
  readonly devicePath?: string;
}

const SETTLE_LIMIT_MS = 30_000;
const SETTLE_STEP_MS = 20;

/** The kernel's device for a path or a link to one. */
export async function findDevice(path: string): Promise<KernelDevice> {
  const target = await realpath(path).catch(() => path);
  const device = listKernelDevices().find((candidate) => candidate.path === target);
  if (device) return device;
  throw new Error(`${path} is not one of this host's NBD devices, such as /dev/nbd0`);
}

/** Whether a read gets past the page cache and back. It does not once the device's daemon is gone. */
export async function answers(devicePath: string): Promise<boolean> {
  const file = await open(devicePath, constants.O_RDONLY | constants.O_DIRECT);
  try {
    return (await file.read(new Region(PAGE_BYTES).bytes, 0, PAGE_BYTES, 0)).bytesRead > 0;
  } catch (error) {
    if (errnoCodeOf(error) === 'EIO') return false;
    throw error;
  } finally {
    await file.close();
  }
}

/** Waits for the kernel, which finishes with a device only once udev has closed it. */
async function settle(
  path: string,
  isDone: (device: KernelDevice) => boolean,
): Promise<KernelDevice | undefined> {
  for (let waitedMs = 0; waitedMs < SETTLE_LIMIT_MS; waitedMs += SETTLE_STEP_MS) {
    const device = await findDevice(path);
    if (isDone(device)) return device;
    await sleep(SETTLE_STEP_MS);
  }
  return undefined;
}

/** Disconnects a device, but never one that is in use: nbd-client would do that without a word. */
export async function detach(socketPath: string, devicePath: string): Promise<void> {
  const device = await findDevice(devicePath);
  const use = describeUse(device);
  if (use !== undefined) throw new Error(`${device.path} is ${use}, so it stays attached`);
  if (device.clientPid !== undefined) {
    // This also sees a mount in another namespace.
    const claim = await open(device.path, constants.O_RDONLY | constants.O_EXCL).catch((error: unknown) => {
      if (errnoCodeOf(error) === 'EBUSY') throw new Error(`${device.path} is in use, so it stays attached`);
    });
    await claim?.close();
    await runTool('nbd-client', ['-d', device.path]);
    await settle(device.path, ({ clientPid }) => clientPid !== device.clientPid);
  }
  forgetAttachment(socketPath, device.path);
}

async function loadModule(): Promise<void> {
  if (existsSync('/sys/module/nbd')) return;
  await runTool('modprobe', ['nbd']).catch((error: unknown) => {
    throw new Error(`the kernel's nbd driver cannot be loaded: ${messageOf(error)}`);
  });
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

/** Gives the export a /dev/nbdX, or returns the one that it has. `isNew` tells which. */
export async function attach(request: AttachRequest): Promise<{ device: KernelDevice; isNew: boolean }> {
  const { socketPath, exportName, devicePath } = request;
  await loadModule();
  const existing = await findWorkingAttachment(request);
  const wanted = devicePath === undefined ? undefined : await findDevice(devicePath);
  if (existing && (wanted === undefined || wanted.path === existing.path))
    return { device: existing, isNew: false };
  // Two devices on one export would overwrite each other's data.
  if (existing) throw new Error(`${exportName} is already attached as ${existing.path}`);
  if (wanted?.clientPid !== undefined) {
    throw new Error(`${wanted.path} is attached to something else: name a free device, or none`);
  }

  // Given no device, the kernel picks a free one or makes one, and cannot race with another client.
  // One connection and no -timeout: with either, the kernel cuts off a socket that is merely slow.
  const target = ['-unix', resolve(socketPath), ...(wanted ? [wanted.path] : [])];
  const output = await runTool('nbd-client', [
    ...target,
    '-name',
    exportName,
    '-block-size',
    String(PAGE_BYTES),
  ]);
  const path = wanted?.path ?? /\/dev\/nbd\d+/.exec(output)?.[0];
  if (path === undefined)
    throw new Error(`nbd-client did not say which device it attached: ${output.trim()}`);
  try {
    const device = await settle(path, ({ clientPid, sizeBytes }) => clientPid !== undefined && sizeBytes > 0);
    if (device?.clientPid === undefined) throw new Error(`the kernel did not take up ${basename(path)}`);
    recordAttachment(socketPath, { path, clientPid: device.clientPid, exportName });
    return { device, isNew: true };
  } catch (error) {
    await detach(socketPath, path).catch(() => undefined);
    throw error;
  }
}

/** What blkid finds on the device: `swap`, `ext4`, `gpt` and the like, or undefined. */
export async function findSignature(devicePath: string): Promise<string | undefined> {
  const NOTHING_FOUND = 2;
  const tags = ['-s', 'TYPE', '-s', 'PTTYPE'];
  const output = await runTool('blkid', ['-p', '-o', 'value', ...tags, devicePath], [0, NOTHING_FOUND]);
  return output.trim().split('\n').join(' and ') || undefined;
}
