import { type DeviceRegistry, MAX_DEVICES } from '../device-registry.js';
import { parseInteger } from '../values.js';
import { type Attribute, type AttributeDescription, line } from './attribute.js';
import { codecAttributes } from './codec-attributes.js';
import { deviceAttributes } from './device-attributes.js';
import { statisticsAttributes } from './statistics-attributes.js';
import { tieringAttributes } from './tiering-attributes.js';
import { writebackAttributes } from './writeback-attributes.js';

export const REGISTRY_DIRECTORY = 'zram-control';

/** The files of `zram-control`. */
export const registryTable: readonly Attribute<DeviceRegistry>[] = [
  {
    name: 'hot_add',
    summary: 'reading it adds a device',
    rules: `Gives the lowest free number, once for each open. ENOSPC at ${MAX_DEVICES} devices.`,
    onDemand: true,
    read: (registry) => line(registry.add().number),
  },
  {
    name: 'hot_remove',
    summary: 'removes a device and its data',
    rules: 'A device number. ENODEV if there is none such. EBUSY while a client is attached.',
    write: (registry, value) => registry.remove(parseInteger(value, 'the device number')),
  },
  {
    name: 'last_error',
    summary: 'why the latest refused hot_remove was refused',
    rules: "As a device's `last_error`.",
    read: ({ lastError }) => lastError && line(lastError),
  },
];

const deviceSections = {
  Device: deviceAttributes,
  Compression: codecAttributes,
  Writeback: writebackAttributes,
  Statistics: statisticsAttributes,
  Tiering: tieringAttributes,
};

/** The files of each `zramN`. */
export const deviceTable: readonly Attribute[] = Object.values(deviceSections).flat();

/** Every attribute under its heading, for help and the reference page. */
export const tableSections: Readonly<Record<string, readonly AttributeDescription[]>> = {
  ...deviceSections,
  [`In ${REGISTRY_DIRECTORY}`]: registryTable,
};
