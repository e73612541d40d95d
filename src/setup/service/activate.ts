import { statSync } from 'node:fs';
import { mkdir } from 'node:fs/promises';
import type { DeviceSettings, DeviceUse } from '../../config/device-settings.js';
import type { Settings } from '../../config/settings.js';
import { type Attachment, findAttachments } from '../../host/attachments.js';
import { describeUse, isClaimed } from '../../host/kernel-devices.js';
import { describeHolders } from '../../host/mount-holders.js';
import { EXTEND_EVERY_MS, ServiceStatus } from '../../host/service-status.js';
import { deepestFirst, unmount } from '../../host/unmount.js';
import { errnoCodeOf, messageOf } from '../../linux/errno.js';
import { HELPERS_FOLDER } from '../../linux/helper-programs.js';
import { probeSocket } from '../../linux/unix-sockets.js';
import { attach, detach, isDaemonGoneForGood, withDeadDevicesFailing } from '../attach.js';
import { fillKeptDisk } from '../kept/fill.js';
import { KeptDisk } from '../kept/kept-disk.js';
import { DamageError, syncKeptDisk } from '../kept/sync.js';
import { findSignature } from '../probe.js';
import { swapOff } from '../swap-off.js';
import { swapOn } from '../swap-on.js';
import { runTool, type Say, withHostLock } from '../tools.js';

/** Has someone else mount a device that is ready. */
type Delegate = (devicePath: string) => void;

type FileSystemUse = Extract<DeviceUse, { kind: 'file-system' }>;

export const NO_SECTION = 'no [zramN] section applies to this host, so there is no swap';

export async function turnSwapOn(request: Parameters<typeof swapOn>[0], say: Say): Promise<void> {
  const { devicePath, priority, warnings } = await swapOn(request);
  warnings.forEach((warning) => say(warning));
  say(`${request.exportName} is swap on ${devicePath}, with priority ${priority}`);
}

/** In a mount namespace of its own, so that no program ever sees the file system with mkfs's owner and mode. */
async function copyOwnerAndMode(devicePath: string, type: string, mountPoint: string): Promise<void> {
  const { uid, gid, mode } = statSync(mountPoint);
  // With fewer than five digits, chmod keeps a directory's set-group-ID bit.
  const digits = (mode & 0o7777).toString(8).padStart(5, '0');
  await runTool('unshare', [
    '--mount',
    '/bin/sh',
    `${HELPERS_FOLDER}set-root-owner.sh`,
    type,
    devicePath,
    mountPoint,
    `${uid}:${gid}`,
    digits,
  ]);
}

async function formatIfBlank(
  devicePath: string,
  { type, mountPoint }: FileSystemUse,
  say: Say,
): Promise<void> {
  const signature = await findSignature(devicePath);
  if (signature === type) return;
  if (signature !== undefined) throw new Error(`it holds ${signature}, which making ${type} would destroy`);
  await runTool(`mkfs.${type}`, [devicePath]);
  if (mountPoint === undefined) return;
  // FAT and its like have neither.
  await copyOwnerAndMode(devicePath, type, mountPoint).catch((error: unknown) =>
    say(`the new ${type} cannot take the owner and mode of ${mountPoint}: ${messageOf(error)}`),
  );
}

async function makeFileSystem(
  socketPath: string,
  { name: exportName, keepContents }: DeviceSettings,
  use: FileSystemUse,
  say: Say,
  delegate?: Delegate,
): Promise<void> {
  const { type, mountPoint, options } = use;
  const { device, isNew, warnings } = await withHostLock(() => attach({ socketPath, exportName }));
  warnings.forEach((warning) => say(warning));
  const presentUse = describeUse(device);
  if (presentUse !== undefined) {
    if (device.mountPoints.length > 0) delegate?.(device.path);
    return say(`${exportName} is already ${presentUse}, as ${device.path}`);
  }
  try {
    if (mountPoint !== undefined) await mkdir(mountPoint, { recursive: true });
    const format = (): Promise<void> => formatIfBlank(device.path, use, say);
    if (keepContents && mountPoint !== undefined) {
      const kept = { directory: mountPoint, type, options };
      await fillKeptDisk(new KeptDisk(socketPath, exportName), device.path, kept, format, say);
    } else {
      await format();
    }
    delegate?.(device.path);
    if (mountPoint === undefined || delegate) return say(`${exportName} is ${type} on ${device.path}`);
    await runTool('mount', ['--types', type, '--options', options || 'defaults', device.path, mountPoint]);
    say(`${exportName} is ${type} on ${device.path}, mounted on ${mountPoint}`);
  } catch (error) {
    if (isNew) await detach(socketPath, device.path).catch((undoError) => say(messageOf(undoError)));
    throw error;
  }
}

/** Puts one device to its use. Safe to repeat. */
export async function activateDevice(
  socketPath: string,
  device: DeviceSettings,
  say: Say,
  delegate?: Delegate,
): Promise<void> {
  const { name, use } = device;
  try {
    if (use?.kind === 'swap') await turnSwapOn({ socketPath, exportName: name, ...use }, say);
    else if (use) await makeFileSystem(socketPath, device, use, say, delegate);
  } catch (error) {
    throw new Error(`cannot set up ${name}: ${messageOf(error)}`, { cause: error });
  }
}

/** A kept disk is synced even if it is busy, since the host may be about to go off. */
async function unmountAndSync(socketPath: string, device: Attachment, say: Say): Promise<void> {
  const disk = new KeptDisk(socketPath, device.exportName);
  // A daemon that does not answer syncs as it stops.
  const { record } = await disk.ask().catch(() => ({ record: undefined }));
  try {
    await unmount(device);
  } catch (error) {
    if (record) await syncKeptDisk(disk, { isLast: true }, say).catch((cause) => say(messageOf(cause)));
    throw error;
  }
  // A mount in another namespace can still change it.
  const closes = !(await isClaimed(device.path));
  try {
    if (record) await syncKeptDisk(disk, { closes }, say);
  } catch (error) {
    if (!(error instanceof DamageError)) throw error;
    say(error.message);
  }
}

/** Takes one device's swap off, or unmounts it. A RAM disk keeps its contents for as long as the daemon runs. */
export async function deactivateDevice(socketPath: string, name: string, say: Say): Promise<void> {
  for (const device of findAttachments(socketPath).filter(({ exportName }) => exportName === name)) {
    if (device.swaps.length > 0) {
      await swapOff({ socketPath, devicePath: device.path });
    } else {
      await unmountAndSync(socketPath, device, say);
      await detach(socketPath, device.path).catch(async (error: unknown) => {
        const holders = await describeHolders({ path: device.path, mountPoints: [] });
        throw new Error(holders ?? messageOf(error), { cause: error });
      });
    }
    say(`released ${device.path}, which was ${name}`);
  }
}

const mountPointOf = ({ use }: DeviceSettings): string =>
  (use?.kind === 'file-system' && use.mountPoint) || '';

const parentsFirst = (devices: readonly DeviceSettings[]): DeviceSettings[] =>
  [...devices].sort((left, right) => mountPointOf(left).length - mountPointOf(right).length);

/** The devices whose configured swap or mount is not there, and that nobody has put to another use. */
export function findMissing({ socketPath, devices }: Settings): DeviceSettings[] {
  const attachments = findAttachments(socketPath);
  return parentsFirst(devices).filter((device) => {
    const own = attachments.filter(({ exportName }) => exportName === device.name);
    const needsUse = device.use?.kind === 'swap' || mountPointOf(device) !== '';
    return device.use && (needsUse ? !own.some(describeUse) : own.length === 0);
  });
}

/** Puts each device that has a section to its use, without systemd. One that fails holds up only those below it. */
export async function activate({ socketPath, devices }: Settings, say: Say): Promise<void> {
  if (devices.every(({ use }) => !use)) say(NO_SECTION);
  const failures: string[] = [];
  const missingMountPoints: string[] = [];
  for (const device of parentsFirst(devices)) {
    const mountPoint = mountPointOf(device);
    try {
      const parent = missingMountPoints.find((path) => mountPoint.startsWith(`${path}/`));
      if (parent) throw new Error(`cannot set up ${device.name}: ${parent} is not mounted`);
      await activateDevice(socketPath, device, say);
    } catch (error) {
      failures.push(messageOf(error));
      if (mountPoint) missingMountPoints.push(mountPoint);
    }
  }
  if (failures.length > 0) throw new Error(failures.join('; '));
}

export async function isDaemonGone(socketPath: string): Promise<boolean> {
  const code = errnoCodeOf(await probeSocket(socketPath));
  return code === 'ECONNREFUSED' || code === 'ENOENT';
}

async function cleanSocket(socketPath: string, say: Say): Promise<void> {
  const mounted = findAttachments(socketPath).filter(({ mountPoints }) => mountPoints.length > 0);
  const failures: string[] = [];
  await withDeadDevicesFailing(socketPath, async () => {
    for (const device of deepestFirst(mounted)) {
      // Lazily, since programs may hold on to files whose contents are lost anyway.
      await unmount(device, { lazy: true }).then(
        () => say(`unmounted ${device.mountPoints.join(' and ')}, whose daemon is gone`),
        (error: unknown) => failures.push(messageOf(error)),
      );
    }
  });
  // Whatever became of the mounts: the kernel goes on writing to dead swap.
  for (const path of await swapOff({ socketPath })) say(`released ${path}, whose daemon is gone`);
  if (failures.length > 0) throw new Error(failures.join('; '));
}

/** Takes down the swap and mounts that a killed daemon left, so that another may start. They stay while a keeper is at work. */
export async function clean(socketPaths: readonly string[], say: Say): Promise<void> {
  const status = new ServiceStatus();
  setInterval(() => status.extendTimeout(), EXTEND_EVERY_MS).unref();
  for (const socketPath of socketPaths)
    if ((await isDaemonGone(socketPath)) && (await isDaemonGoneForGood(socketPath)))
      await cleanSocket(socketPath, say);
}
