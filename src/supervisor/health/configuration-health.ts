import { readlink } from 'node:fs/promises';
import { join } from 'node:path';
import { type DeviceSettings, hasRemoteStore } from '../../config/device-settings.js';
import { SYSTEM_CONFIG_PATH } from '../../config/paths.js';
import type { Settings } from '../../config/settings.js';
import type { RegisteredDevice } from '../../control/device-registry.js';
import { type KernelDevice, listKernelDevices } from '../../host/kernel-devices.js';
import { SERVICE_FOLDER, socketRecordPath } from '../../host/service-folder.js';
import { type MountEntry, parseMountInfo, readKernelFile } from '../../linux/kernel-files.js';
import { hostPageBytes } from '../../linux/memory.js';
import type { SwapTracker } from '../swap/swap-tracker.js';
import { formatMebibytes } from './capacity.js';
import type { Conditions, Fault } from './conditions.js';

export type Configuration = Pick<Settings, 'devices' | 'files' | 'socketPath'>;

/** Starting, stopping and sleeping all pass through such differences, which the log need not hear of. */
const LOG_DELAY_MS = 60_000;

/** One configured device, and what has become of it. */
interface Comparison {
  readonly wanted: DeviceSettings;
  readonly actual: RegisteredDevice;
  readonly attached: KernelDevice | undefined;
  /** Undefined unless something has undertaken to set it up: `uzram serve` alone does not. */
  readonly use: DeviceSettings['use'];
  readonly mounts: readonly MountEntry[];
}

const warning = (message: string, remedy?: Pick<Fault, 'subject' | 'wanted'>): Fault => ({
  status: 'warning',
  message,
  ...remedy,
});

function checkUse({ wanted: { name }, attached, use }: Comparison): Fault | undefined {
  const missing = (as: string): Fault => ({ status: 'problem', message: `${name} is configured ${as}` });
  if (use === undefined) return undefined;
  if (use.kind === 'swap') return attached?.swaps.length ? undefined : missing('as swap, but is not swap');
  if (use.mountPoint === undefined) return attached ? undefined : missing('as a disk, but is not attached');
  if (attached?.mountPoints.length) return undefined;
  return missing(`for ${use.mountPoint}, but is not mounted, so files written there go to what lies beneath`);
}

function checkReadOnly({ wanted: { name }, attached, use, mounts }: Comparison): Fault | undefined {
  const subject = attached?.mountPoints[0];
  if (use?.kind !== 'file-system' || !subject || use.options.split(',').includes('ro')) return undefined;
  const options = mounts.findLast(({ mountPoint }) => mountPoint === subject)?.fileSystemOptions ?? [];
  if (!options.includes('ro') && !options.includes('emergency_ro')) return undefined;
  return { status: 'problem', message: `${name} on ${subject} has become read-only`, subject };
}

function checkPriority({ wanted: { name }, attached, use }: Comparison): Fault | undefined {
  const area = attached?.swaps[0];
  if (use?.kind !== 'swap' || !area) return undefined;
  // Asked for -1, the kernel chooses a negative priority of its own.
  if (Math.max(area.priority, -1) === use.priority) return undefined;
  const message = `${name} is swap with priority ${area.priority}, but is configured with ${use.priority}`;
  return warning(message, { wanted: use.priority });
}

function checkTransport({ wanted: { name, transport }, attached, use }: Comparison): Fault | undefined {
  const wanted = transport === 'nbd' ? 'nbd' : 'ublk';
  // NBD is the default, which is no wish unless the service acts on it.
  if (!attached || attached.transport === wanted || (wanted === 'nbd' && !use)) return undefined;
  const how = transport === 'auto' ? 'has fallen back to nbd' : `uses ${attached.transport}`;
  return warning(`${name} ${how}, as ${attached.path}, but is configured with transport = ${transport}`, {
    wanted,
  });
}

/** Without a section, a device is the user's to reset and resize. */
function checkSize({ wanted, actual, attached, use }: Comparison): Fault | undefined {
  if (!wanted.use || !wanted.sizeBytes) return undefined;
  const area = use?.kind === 'swap' ? attached?.swaps[0] : undefined;
  const sizeBytes = area ? area.sizeBytes + hostPageBytes : actual.device.sizeBytes;
  if (Math.abs(sizeBytes - wanted.sizeBytes.value) < hostPageBytes) return undefined;
  const size = sizeBytes === 0 ? 'no size' : `a size of ${formatMebibytes(sizeBytes)}`;
  return warning(
    `${wanted.name} has ${size}, but is configured with ${formatMebibytes(wanted.sizeBytes.value)}`,
  );
}

function checkBacking({ wanted, actual: { device } }: Comparison): Fault | undefined {
  const { name, backingPath } = wanted;
  if (!backingPath || hasRemoteStore(wanted) || !device.initialized || device.backingPath !== undefined)
    return undefined;
  return warning(`${name} does not use its configured writeback device ${backingPath.value}`);
}

/** Another limit is no fault, since raising it is the remedy for a full pool. A reset leaves none at all. */
function checkAttributes({ wanted, actual: { device, tiering } }: Comparison): Fault | undefined {
  const { name, use, residentLimitBytes, auto } = wanted;
  if (!use || !device.initialized) return undefined;
  if (residentLimitBytes?.value && device.memoryLimitBytes === 0) {
    const message = `${name} has no mem_limit, but is configured with ${formatMebibytes(residentLimitBytes.value)}`;
    return warning(message, { subject: 'mem_limit', wanted: residentLimitBytes.value });
  }
  if (!auto?.value || tiering.auto) return undefined;
  const message = `${name} has auto off, but is configured with it on, so cold pages stay as they are`;
  return warning(message, { subject: 'auto', wanted: 1 });
}

const CHECKS = [
  ['notInUse', checkUse],
  ['readOnly', checkReadOnly],
  ['priority', checkPriority],
  ['transport', checkTransport],
  ['size', checkSize],
  ['backingUnused', checkBacking],
  ['attribute', checkAttributes],
] as const;

/** Compares the host with the settings that have been applied. It reads only /proc, /sys and /run. */
export class ConfigurationHealth {
  private checkedNames: readonly string[] = [];
  /** Whether the service, or `uzram service activate`, has set about putting the devices to their uses. */
  private isActivated = false;
  private lookup: Promise<void> | undefined;

  constructor(
    private readonly conditions: Conditions,
    private readonly tracker: Pick<SwapTracker, 'attachments'>,
    private readonly configuration: (() => Configuration) | undefined,
    private readonly root = '/',
  ) {}

  /** Reads what `check` needs from /run. Never rejects. */
  prepare(): Promise<void> {
    return (this.lookup ??= this.lookForActivation().finally(() => (this.lookup = undefined)));
  }

  check(devices: readonly RegisteredDevice[]): void {
    const { conditions, root, isActivated } = this;
    const configuration = this.configuration?.();
    if (!configuration) return;
    const { attachments } = this.tracker;
    const needsKernel = isActivated || configuration.devices.some(({ transport }) => transport !== 'nbd');
    const kernelDevices = needsKernel && attachments.length > 0 ? listKernelDevices(root) : [];
    const hasMounts = kernelDevices.some(({ mountPoints }) => mountPoints.length > 0);
    const mounts = hasMounts ? parseMountInfo(readKernelFile(join(root, 'proc/self/mountinfo')) ?? '') : [];
    const names = configuration.devices.map(({ name }) => name);
    for (const gone of this.checkedNames.filter((name) => !names.includes(name)))
      for (const kind of ['deviceMissing' as const, ...CHECKS.map(([each]) => each)])
        conditions.update(kind, gone, undefined);
    this.checkedNames = names;
    for (const wanted of configuration.devices) {
      const { name } = wanted;
      const actual = devices.find((device) => device.name === name);
      const message = `${name} is configured, but was left out at the start or has been removed`;
      const isMissing = !actual && wanted.use !== undefined;
      conditions.update('deviceMissing', name, isMissing ? { status: 'problem', message } : undefined);
      const paths = attachments.filter(({ exportName }) => exportName === name).map(({ path }) => path);
      const attached = kernelDevices.find(({ path }) => paths.includes(path));
      const comparison = actual && {
        wanted,
        actual,
        attached,
        use: isActivated ? wanted.use : undefined,
        mounts,
      };
      for (const [kind, check] of CHECKS)
        conditions.update(kind, name, comparison && check(comparison), LOG_DELAY_MS);
    }
  }

  private async lookForActivation(): Promise<void> {
    const configuration = this.configuration?.();
    const folder = join(this.root, SERVICE_FOLDER);
    const paths = configuration?.devices.some(({ use }) => use)
      ? [SYSTEM_CONFIG_PATH, ...configuration.files]
      : [];
    let isActivated = false;
    for (const path of paths)
      isActivated ||=
        (await readlink(socketRecordPath(path, folder)).catch(() => '')) === configuration?.socketPath;
    this.isActivated = isActivated;
  }
}
