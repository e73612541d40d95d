import type { Settings } from '../../config/settings.js';
import { findAttachments } from '../../host/attachments.js';
import { applySwappiness } from '../../host/sysctls.js';
import { settleZswap } from '../zswap.js';
import { changeDisk } from './change-disk.js';
import { moveSwap } from './move-swap.js';
import type { DaemonStep, DeviceStep, Step } from './plan.js';
import { askApplied, configure, orUndo, type Target } from './target.js';
import { putToUse, takeOutOfUse } from './uses.js';

async function changeDaemon(target: Target, step: DaemonStep, configured: Settings): Promise<void> {
  const { daemon, socketPath, say } = target;
  const keys = step.changes.map(({ key }) => key);
  const apply = (settings: Settings): Promise<void> =>
    daemon.call('configureDaemon', {
      settings: { ...settings, devices: [], skipped: [], warnings: [] },
      keys,
    });
  const before = await askApplied(target);
  const hasSwap = findAttachments(socketPath).some(({ swaps }) => swaps.length > 0);
  if (keys.includes('swappiness') && hasSwap) await applySwappiness(configured.swappiness);
  await apply(configured);
  if (step.needsNewProcess) await orUndo(target.handOver, () => apply(before));
  if (keys.includes('zswap')) for (const warning of await settleZswap(socketPath, 'configured')) say(warning);
}

async function remove(target: Target, { device, erases }: DeviceStep): Promise<void> {
  await takeOutOfUse(target, device.name);
  await target.daemon.call('removeDevice', { device, erase: erases || device.interimFor !== undefined });
}

/** A new device that cannot be put to use goes again, so that the edit stays pending. */
async function add(target: Target, step: DeviceStep): Promise<void> {
  const { device, keys } = step;
  const isNew = !(await target.daemon.snapshot()).devices.some(({ name }) => name === device.name);
  await configure(target, device, keys);
  await orUndo(
    () => putToUse(target, device.name),
    async () => isNew && remove(target, { ...step, erases: true }),
  );
}

async function remake(target: Target, step: DeviceStep): Promise<void> {
  const { device, keys, erases } = step;
  // Only a new device is without a size.
  await (device.sizeBytes ? takeOutOfUse(target, device.name) : remove(target, step));
  await orUndo(
    () => configure(target, device, keys, erases),
    () => putToUse(target, device.name),
  );
  await putToUse(target, device.name);
}

/** Safe to repeat, also after a kill at any point. */
export async function runStep(target: Target, step: Step, configured: Settings): Promise<void> {
  switch (step.kind) {
    case 'daemon':
      return changeDaemon(target, step, configured);
    case 'add':
      return add(target, step);
    case 'change':
      return configure(target, step.device, step.keys);
    case 'moveSwap':
      return moveSwap(target, step, configured);
    case 'changeDisk':
      return changeDisk(target, step);
    case 'remake':
      return remake(target, step);
    case 'remove':
      return remove(target, step);
  }
}
