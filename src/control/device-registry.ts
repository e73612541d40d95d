import { setTimeout as sleep } from 'node:timers/promises';
import type { CodecSpec } from '../codec/codec.js';
import type { Device } from '../device/device.js';
import { ErrnoError } from '../linux/errno.js';
import type { Tiering } from '../tiering/tiering.js';

/** Devices are numbered from 0 to one less than this. */
export const MAX_DEVICES = 256;

const DETACH_POLL_MS = 10;
const DETACH_POLLS = 30;

type DeviceFactory = (name: string) => { readonly device: Device; readonly tiering: Tiering };

/** What the control files remember for a device. A reset replaces it. */
export class ControlState {
  lastError = '';
  forceBacking = false;
  /** By priority: parameters that were written before that priority had an algorithm. */
  readonly waitingParameters = new Map<number, Omit<CodecSpec, 'name'>>();
}

export interface RegisteredDevice {
  readonly number: number;
  readonly name: string;
  readonly device: Device;
  readonly tiering: Tiering;
  state: ControlState;
}

/** Gives the server a moment to notice a client that has just gone. */
export async function waitForDetach(device: Device): Promise<void> {
  for (let poll = 0; poll < DETACH_POLLS && device.attachedClients > 0; poll++) await sleep(DETACH_POLL_MS);
}

/** The daemon's devices, by name. */
export class DeviceRegistry {
  /** Why the latest refused write in `zram-control` was refused. */
  lastError = '';
  private readonly devices = new Map<string, RegisteredDevice>();

  constructor(private readonly createDevice: DeviceFactory) {}

  /** Makes the device with this number, or else with the lowest free one. */
  add(number = this.lowestFreeNumber()): RegisteredDevice {
    const name = `zram${number}`;
    if (!Number.isInteger(number) || number < 0 || number >= MAX_DEVICES) {
      throw new ErrnoError('ENOSPC', `cannot add ${name}: devices go from zram0 to zram${MAX_DEVICES - 1}`);
    }
    if (this.devices.has(name)) throw new ErrnoError('EEXIST', `${name} exists already`);
    const { device, tiering } = this.createDevice(name);
    const added = { number, name, device, tiering, state: new ControlState() };
    this.devices.set(name, added);
    return added;
  }

  async remove(number: number): Promise<void> {
    const name = `zram${number}`;
    const found = this.find(name);
    if (found) await waitForDetach(found.device);
    if (!found || this.find(name) !== found) throw new ErrnoError('ENODEV', `there is no device ${name}`);
    if (found.device.attachedClients > 0) {
      throw new ErrnoError('EBUSY', `${name} is in use: disconnect its clients first`);
    }
    // It goes out of sight first, so that nothing attaches to it while it is being freed.
    this.devices.delete(name);
    await found.device.reset();
  }

  find(name: string): RegisteredDevice | undefined {
    return this.devices.get(name);
  }

  /** In order of number. */
  list(): RegisteredDevice[] {
    return [...this.devices.values()].sort((left, right) => left.number - right.number);
  }

  private lowestFreeNumber(): number {
    let number = 0;
    while (this.devices.has(`zram${number}`)) number++;
    return number;
  }
}
