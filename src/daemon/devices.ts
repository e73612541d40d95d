import type { CompressionThreads } from '../codec/threads/compression-threads.js';
import type { DeviceSettings } from '../config/device-settings.js';
import type { Given } from '../config/given-values.js';
import { SettingError } from '../config/ini.js';
import { writeAttribute } from '../control/control-file.js';
import { type Adoption, DeviceRegistry } from '../control/device-registry.js';
import { Device } from '../device/device.js';
import type { Supervisor } from '../host/supervisor.js';
import { systemClock } from '../linux/clock.js';
import { messageOf } from '../linux/errno.js';
import type { State } from '../linux/state.js';
import { createTiering } from '../tiering/tiering.js';
import type { Exports } from '../transport/exports.js';

type AttributeWrite = readonly [attribute: string, given: Given<unknown>, text: string];

export function createRegistry(
  threads: CompressionThreads,
  onFault: (message: string) => void,
  supervisor?: Supervisor,
  state?: State,
): DeviceRegistry {
  const registry: DeviceRegistry = new DeviceRegistry((name, folder) => {
    const device: Device = new Device(
      name,
      {
        threads,
        clock: systemClock,
        onFault(message) {
          onFault(message);
          supervisor?.deviceHealth.review(device);
        },
        onRefusal: (reason) => supervisor?.deviceHealth.noteRefusal(device, reason),
        refuseAllocation: supervisor && (() => supervisor.reserve.refuses(name)),
        heldFiles: registry.heldFiles,
      },
      folder,
    );
    return { device, tiering: createTiering(device, systemClock, onFault) };
  }, state);
  return registry;
}

/** A line for the log. */
export function describeAdoption({
  name,
  holdsData,
  pages,
  lostPages,
  problem,
  elapsedMs,
}: Adoption): string {
  if (problem !== undefined)
    return `${name} could not be taken over, and its pages cannot be read: ${problem}`;
  if (!holdsData) return `took ${name} over, which has no size`;
  const summary = `took ${name} over with ${pages} pages in ${Math.round(elapsedMs)} ms`;
  if (lostPages === 0) return summary;
  return `${summary}; ${lostPages} of them are damaged, and reads of those fail until they are written again`;
}

export interface DeviceExports extends Exports {
  find(name: string): Device | undefined;
}

export function exportsOf(registry: DeviceRegistry): DeviceExports {
  return {
    names: () => registry.list().map(({ name }) => name),
    find: (name) => registry.find(name || 'zram0')?.device,
  };
}

function writeOf(attribute: string, given: Given<string | number | boolean> | undefined): AttributeWrite[] {
  return given ? [[attribute, given, String(given.value)]] : [];
}

function algorithmWrites(algorithms: DeviceSettings['algorithms']): AttributeWrite[] {
  if (!algorithms) return [];
  return algorithms.value.flatMap(({ name, parameters }, priority): AttributeWrite[] => {
    const choice: AttributeWrite =
      priority === 0
        ? ['comp_algorithm', algorithms, name]
        : ['recomp_algorithm', algorithms, `algo=${name} priority=${priority}`];
    if (parameters.length === 0) return [choice];
    return [choice, ['algorithm_params', algorithms, `priority=${priority} ${parameters.join(' ')}`]];
  });
}

async function applyWrites(registry: DeviceRegistry, name: string, writes: AttributeWrite[]): Promise<void> {
  for (const [attribute, { origin, workingDirectory }, text] of writes) {
    try {
      await writeAttribute(registry, `${name}/${attribute}`, text, { directory: workingDirectory });
    } catch (error) {
      throw new SettingError(origin, messageOf(error));
    }
  }
}

/** Told of a device that cannot be made, while the others go on. Without one, any such device fails them all. */
export type OnLeftOut = (sentence: string) => void;

/** Removes each device that refuses one of its writes. The last one's refusal is thrown. */
async function setUpEach(
  registry: DeviceRegistry,
  devices: readonly DeviceSettings[],
  writesOf: (device: DeviceSettings) => AttributeWrite[],
  onLeftOut: OnLeftOut | undefined,
): Promise<void> {
  for (const device of devices.filter(({ name }) => registry.find(name))) {
    try {
      await applyWrites(registry, device.name, writesOf(device));
    } catch (error) {
      if (!onLeftOut || registry.list().length === 1) throw error;
      await registry.remove(device.number);
      onLeftOut(`${device.name} is left out: ${messageOf(error)}`);
    }
  }
}

/** Makes the devices, with every setting that touches nothing outside this process, unless it has adopted some. */
export async function addDevices(
  registry: DeviceRegistry,
  devices: readonly DeviceSettings[],
  onLeftOut?: OnLeftOut,
): Promise<void> {
  if (registry.isAdopted) return;
  registry.markSettingUp(true);
  for (const { number } of devices) registry.add(number);
  const writesOf = (device: DeviceSettings): AttributeWrite[] => [
    ...algorithmWrites(device.algorithms),
    ...writeOf('zpool', device.pool),
    ...writeOf('mem_limit', device.residentLimitBytes),
  ];
  await setUpEach(registry, devices, writesOf, onLeftOut);
}

/** Opens the backing stores and sets the sizes. */
export async function startDevices(
  registry: DeviceRegistry,
  devices: readonly DeviceSettings[],
  onLeftOut?: OnLeftOut,
): Promise<void> {
  if (registry.isAdopted) return;
  const writesOf = (device: DeviceSettings): AttributeWrite[] => [
    ...writeOf('backing_dev_encrypt', device.encryptBacking),
    ...writeOf('backing_dev_force', device.forceBacking),
    ...writeOf('backing_dev', device.backingPath),
    // Leave to overwrite was given for that path alone.
    ...writeOf('backing_dev_force', device.backingPath && { ...device.backingPath, value: false }),
    ...writeOf('auto', device.auto),
    ...writeOf('disksize', device.sizeBytes),
  ];
  await setUpEach(registry, devices, writesOf, onLeftOut);
  registry.markSettingUp(false);
}
