import { mkdir } from 'node:fs/promises';
import { messageOf } from '../../linux/errno.js';
import type { DeviceUse } from '../config/device-settings.js';
import type { Settings } from '../config/settings.js';
import { attach, detach, findSignature } from '../swap/attach.js';
import { describeUse } from '../swap/nbd-devices.js';
import { swapOn } from '../swap/swap-on.js';
import { runTool } from '../swap/tools.js';

export type Say = (sentence: string) => void;

type FileSystemUse = Extract<DeviceUse, { kind: 'file-system' }>;

export async function turnSwapOn(request: Parameters<typeof swapOn>[0], say: Say): Promise<void> {
  const { devicePath, priority, warnings } = await swapOn(request);
  warnings.forEach((warning) => say(warning));
  say(`${request.exportName} is swap on ${devicePath}, with priority ${priority}`);
}

async function formatIfBlank(devicePath: string, type: string): Promise<void> {
  const signature = await findSignature(devicePath);
  if (signature === undefined) await runTool(`mkfs.${type}`, [devicePath]);
  else if (signature !== type) throw new Error(`it holds ${signature}, which making ${type} would destroy`);
}

async function makeFileSystem(
  socketPath: string,
  exportName: string,
  use: FileSystemUse,
  say: Say,
): Promise<void> {
  const { type, mountPoint, options } = use;
  const { device, isNew } = await attach({ socketPath, exportName });
  const presentUse = describeUse(device);
  if (presentUse !== undefined) return say(`${exportName} is already ${presentUse}, as ${device.path}`);
  try {
    await formatIfBlank(device.path, type);
    if (mountPoint === undefined) return say(`${exportName} is ${type} on ${device.path}`);
    await mkdir(mountPoint, { recursive: true });
    await runTool('mount', ['--types', type, '--options', options || 'defaults', device.path, mountPoint]);
    say(`${exportName} is ${type} on ${device.path}, mounted on ${mountPoint}`);
  } catch (error) {
    if (isNew) await detach(socketPath, device.path).catch((undoError) => say(messageOf(undoError)));
    throw error;
  }
}

/** Puts each device that has a section to its use. Safe to repeat. */
export async function activate({ socketPath, devices }: Settings, say: Say): Promise<void> {
  // The unit's mask is for the daemon's files. Mount points are for everyone.
  process.umask(0o022);
  if (devices.every(({ use }) => !use)) say('no [zramN] section applies to this host, so there is no swap');
  for (const { name, use } of devices) {
    try {
      if (use?.kind === 'swap') await turnSwapOn({ socketPath, exportName: name, ...use }, say);
      else if (use) await makeFileSystem(socketPath, name, use, say);
    } catch (error) {
      throw new Error(`cannot set up ${name}: ${messageOf(error)}`, { cause: error });
    }
  }
}
