import { writeFile } from 'node:fs/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Logger } from 'pino';
import type { BlockDevice } from '../../device/block-device.js';
import { errnoCodeOf, ErrnoError, messageOf } from '../../linux/errno.js';
import { readKernelFile, SECTOR_BYTES } from '../../linux/kernel-files.js';
import type { ClientDescription, Exports } from '../exports.js';
import {
  addDevice,
  deleteUblkDevice,
  findUblkDevice,
  findUblkDevices,
  findUblkObstacle,
  sendCommand,
  setGeometry,
  type UblkDevice,
} from './control.js';
import { Queue } from './queue.js';

/** Each has a buffer that is always resident, so these two set what a device costs. */
const MAX_REQUESTS = 32;
const BUFFER_BYTES = 64 * 1024;

/** A process that maps gigabytes takes a while to end. */
const PREDECESSOR_LIMIT_MS = 30_000;
const PREDECESSOR_STEP_MS = 5;

export interface UblkOptions {
  /** Marks this daemon's devices, so that a later one knows them. */
  readonly socketPath: string;
}

export interface UblkAttachment {
  readonly id: number;
  readonly path: string;
}

interface Served extends UblkAttachment {
  /** Undefined for a device whose requests fail. */
  readonly exportName: string | undefined;
  readonly queue: Queue;
  /** Resolves once the queue has ended, and the export is free. */
  readonly released: Promise<void>;
}

/** Serves block devices to this host's kernel, as /dev/ublkbN. */
export class UblkServer {
  private readonly served = new Map<number, Served>();
  private lastChange: Promise<unknown> = Promise.resolve();
  private isPaused = false;

  constructor(
    private readonly exports: Exports,
    private readonly log: Pick<Logger, 'warn' | 'error'>,
    private readonly options: UblkOptions,
  ) {}

  /** Gives the export a device, or returns the one that it has: two would overwrite each other's data. */
  add(exportName: string): Promise<UblkAttachment> {
    return this.change(async () => {
      const present = this.findServed(exportName);
      if (present) return { id: present.id, path: present.path };
      const obstacle = await findUblkObstacle();
      if (obstacle !== undefined) throw new ErrnoError('ENOTSUP', obstacle);
      // The kernel learns of a server's death from the commands that wait in it, or else only after 30 s.
      // So one tag more than it may use keeps a command waiting, however busy the device is.
      const shape = { depth: MAX_REQUESTS + 1, bufferBytes: BUFFER_BYTES };
      const added = await addDevice({ ...this.options, ...shape, exportName });
      try {
        const device = this.findExport(exportName);
        this.serve(added, exportName, device);
        await setGeometry(added, device.sizeBytes);
        await sendCommand('START_DEV', added.id);
      } catch (error) {
        await this.delete(added.id);
        throw error;
      }
      await this.tuneQueue(added);
      return { id: added.id, path: added.path };
    });
  }

  /** Removes a device, even one that is in use. Requests under way are answered first. */
  remove(id: number): Promise<void> {
    return this.change(async () => {
      if (this.served.has(id) || (await findUblkDevice(this.options.socketPath, id))) await this.delete(id);
    });
  }

  /**
   * Takes over the device of a daemon that has ended, or is about to. The kernel sends again what that left
   * unanswered. The export must hold the pages that it held there.
   */
  recover(id: number, exportName: string): Promise<UblkAttachment> {
    return this.change(() => this.takeOver(id, exportName));
  }

  /** Takes over a device whose pages are lost, and fails its requests. Unlike a removal, that lets swapoff work. */
  async failRequests(id: number): Promise<void> {
    await this.change(() => this.takeOver(id, undefined));
  }

  /** Leaves no request waiting for an earlier daemon: the devices in `kept` are served, and the others fail. */
  async recoverAll(kept: readonly { id: number; exportName: string }[]): Promise<void> {
    for (const { id, path, state } of await findUblkDevices(this.options.socketPath)) {
      if (this.served.has(id)) continue;
      const exportName = kept.find((candidate) => candidate.id === id)?.exportName;
      try {
        if (state === 'stopped') await this.remove(id);
        else if (exportName !== undefined) await this.recover(id, exportName);
        else throw new Error('its pages did not outlive the last daemon');
      } catch (error) {
        this.log.error(`requests to ${path} fail from now on: ${messageOf(error)}`);
        await this.failRequests(id).catch((error: unknown) =>
          this.log.error(`cannot take over ${path}: ${messageOf(error)}`),
        );
      }
    }
  }

  /** Resolves once no request is using a device. Another process can recover them when this one has ended. */
  async pause(): Promise<void> {
    await this.inTurn(async () => {
      this.isPaused = true;
      await Promise.all([...this.served.values()].map(({ queue }) => queue.pause()));
    });
  }

  resume(): void {
    this.isPaused = false;
    for (const { queue } of this.served.values()) queue.resume();
  }

  /** Removes every device, unless the server is paused: then they are the next daemon's. */
  close(): Promise<void> {
    return this.inTurn(async () => {
      for (const { id, queue } of [...this.served.values()]) {
        if (this.isPaused) queue.abandon();
        else await this.delete(id);
      }
    });
  }

  describeClients(): ClientDescription[] {
    return [...this.served.values()].flatMap(({ exportName, path, queue: { requests } }) =>
      exportName === undefined || requests === undefined
        ? []
        : {
            exportName,
            ublkPath: path,
            requestCount: requests.count,
            waitingRequests: requests.waitingCount,
          },
    );
  }

  private inTurn<Result>(action: () => Promise<Result>): Promise<Result> {
    const result = this.lastChange.then(action);
    this.lastChange = result.catch(() => undefined);
    return result;
  }

  /** Any change needs the queues served, or it would never end. */
  private change<Result>(action: () => Promise<Result>): Promise<Result> {
    return this.inTurn(() => {
      if (this.isPaused) throw new ErrnoError('EBUSY', 'the daemon is handing its devices over');
      return action();
    });
  }

  private findServed(exportName: string): Served | undefined {
    return [...this.served.values()].find((served) => served.exportName === exportName);
  }

  private findExport(exportName: string): BlockDevice {
    const device = this.exports.names().includes(exportName) ? this.exports.find(exportName) : undefined;
    if (device === undefined) throw new ErrnoError('ENODEV', `there is no device ${exportName}`);
    if (device.sizeBytes === 0)
      throw new ErrnoError('ENXIO', `${exportName} has no size yet: set its disksize`);
    return device;
  }

  private serve(
    kernelDevice: UblkDevice,
    exportName: string | undefined,
    device: BlockDevice | undefined,
  ): void {
    const { id, path } = kernelDevice;
    const queue = new Queue(kernelDevice, device, (error) =>
      this.log.error({ err: error }, `a request to ${path} failed`),
    );
    device?.attach();
    const released = queue.ended.then(() => {
      this.served.delete(id);
      device?.detach();
    });
    this.served.set(id, { id, path, exportName, queue, released });
    queue.fetchAll();
  }

  /** Each write waits for the requests under way, so none may run on this thread. */
  private async tuneQueue({ id, path, depth }: UblkDevice): Promise<void> {
    for (const [name, value] of Object.entries({ scheduler: 'none', nr_requests: depth - 1 })) {
      await writeFile(`/sys/block/ublkb${id}/queue/${name}`, `${value}\n`, { flag: 'r+' }).catch(
        (error: unknown) => this.log.warn(`cannot set the ${name} of ${path}: ${messageOf(error)}`),
      );
    }
  }

  private async takeOver(id: number, exportName: string | undefined): Promise<UblkAttachment> {
    const found = await findUblkDevice(this.options.socketPath, id);
    if (found === undefined || found.state === 'stopped')
      throw new ErrnoError('ENODEV', `/dev/ublkb${id} is not a device of this daemon`);
    const { path } = found;
    if (this.served.has(id)) throw new ErrnoError('EBUSY', `${path} is being served already`);
    await this.startRecovery(found);
    const device = exportName === undefined ? undefined : this.findExportOf(found, exportName);
    try {
      this.serve(found, exportName, device);
      await sendCommand('END_USER_RECOVERY', id);
    } catch (error) {
      // Once this process has the queue no other can have it, and nothing else would end the requests' wait.
      if (this.served.has(id)) await this.delete(id);
      throw error;
    }
    return { id, path };
  }

  private findExportOf({ id, path, isFor }: UblkDevice, exportName: string): BlockDevice {
    const device = this.findExport(exportName);
    const sizeBytes = Number(readKernelFile(`/sys/block/ublkb${id}/size`)) * SECTOR_BYTES;
    if (!isFor(exportName) || sizeBytes !== device.sizeBytes || this.findServed(exportName))
      throw new ErrnoError('EINVAL', `${path} is not the device of this ${exportName}`);
    return device;
  }

  private async startRecovery({ id, path, pid }: UblkDevice): Promise<void> {
    const deadlineMs = performance.now() + PREDECESSOR_LIMIT_MS;
    for (;;) {
      try {
        return void (await sendCommand('START_USER_RECOVERY', id));
      } catch (error) {
        const state = (await findUblkDevice(this.options.socketPath, id))?.state;
        // A recovery has been started before, and got no further.
        if (errnoCodeOf(error) === 'EINVAL' && state === 'quiesced') return;
        if (errnoCodeOf(error) !== 'EBUSY') throw error;
      }
      if (performance.now() > deadlineMs) throw new ErrnoError('EBUSY', `process ${pid} still holds ${path}`);
      await sleep(PREDECESSOR_STEP_MS);
    }
  }

  private async delete(id: number): Promise<void> {
    const served = this.served.get(id);
    if (served) {
      await sendCommand('STOP_DEV', id);
      await served.released;
    }
    await deleteUblkDevice(id);
  }
}
