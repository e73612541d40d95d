import type { Logger } from 'pino';
import type { TransportChoice } from '../../config/keys.js';
import type { Settings } from '../../config/settings.js';
import type { Calls } from '../../control/socket/server.js';
import {
  type AttachmentRecord,
  findRecordedAttachments,
  forgetAttachment,
  isServed,
  recordAttachment,
  setServed,
} from '../../host/attachments.js';
import { driverOf, indexOf, type KernelTransport } from '../../host/drivers.js';
import { attachmentIdOf, describeUse, listKernelDevices } from '../../host/kernel-devices.js';
import { nbdDriver } from '../../host/nbd-netlink.js';
import { restoreVmSettings } from '../../host/sysctls.js';
import { messageOf } from '../../linux/errno.js';
import type { ClientDescription, Exports } from '../../transport/exports.js';
import type { NbdServer } from '../../transport/nbd/server.js';
import { UblkServer } from '../../transport/ublk/server.js';
import type { Supervisor } from '../supervisor.js';
import { AttachmentWatch } from './attachment-watch.js';
import { NbdRecovery } from './nbd-recovery.js';

interface KernelLinkOptions {
  readonly socketPath: string;
  readonly settings: Pick<Settings, 'recover' | 'recoveryTimeoutSeconds'>;
  readonly transportOf: (exportName: string) => TransportChoice;
  readonly exports: Exports;
  readonly nbd: NbdServer;
  readonly supervisor: Supervisor;
  readonly log: Logger;
  /** Whether the export has the pages that an earlier daemon held in it. */
  readonly holdsData: (exportName: string) => boolean;
}

/** What the daemon does with one driver. A step that a driver does not need is left out. */
interface DriverLink {
  /** Serves an earlier daemon's devices again. */
  resume(kept: readonly AttachmentRecord[]): Promise<unknown>;
  /** Has a new device's requests wait for the next daemon. */
  protect?(attachment: AttachmentRecord): Promise<void>;
  /** Has the requests of an earlier daemon's device fail. */
  abandon?(attachment: AttachmentRecord): Promise<void>;
  /** The kernel logs errors about a server that simply leaves. */
  disconnect?(path: string): Promise<void>;
}

/** The daemon's side of the kernel's devices, on both transports, from their attachment to their next daemon. */
export class KernelLink {
  private readonly ublk: UblkServer;
  private readonly recovery: NbdRecovery;
  private readonly links: Readonly<Record<KernelTransport, DriverLink>>;
  private readonly watch: AttachmentWatch;
  /** An earlier daemon's attachments that this one must never serve. */
  private cutOff: readonly AttachmentRecord[] = [];
  private isResuming = false;
  private wasAttached = false;

  /** For `setup/attach.ts`, which runs in another process. */
  readonly calls: Calls = {
    transport: ({ exportName }) => this.options.transportOf(String(exportName)),
    attach: ({ exportName }) => this.addUblk(String(exportName)),
    detach: ({ path }) => this.ublk.remove(indexOf(String(path))),
  };

  constructor(private readonly options: KernelLinkOptions) {
    const { socketPath, settings, exports, nbd, supervisor, log } = options;
    const { conditions, tracker } = supervisor;
    const timeoutSeconds = settings.recoveryTimeoutSeconds;
    // Even without recovery: the kernel would remove a dead daemon's device, whose swap could then never be taken off.
    this.ublk = new UblkServer(exports, log, { socketPath });
    this.recovery = new NbdRecovery({ socketPath, timeoutSeconds, exports, server: nbd, conditions, log });
    const protect = async (attachment: AttachmentRecord): Promise<void> => {
      if (settings.recover) await this.recovery.protect(attachment);
    };
    this.links = {
      nbd: {
        resume: (kept) => Promise.all(kept.map(protect)),
        protect,
        abandon: (attachment) => this.recovery.abandon(attachment),
        disconnect: nbdDriver.disconnect,
      },
      ublk: { resume: (kept) => this.resumeUblk(kept) },
    };
    supervisor.isReconnecting = (path) => this.isResuming || this.recovery.isReconnecting(path);
    this.watch = new AttachmentWatch({
      socketPath,
      clients: () => nbd.describeClients(),
      known: () => tracker.attachments,
      onFound: (attachment) => this.onFound(attachment),
      warn: (message) => log.warn(message),
    });
  }

  clients(): ClientDescription[] {
    return [...this.options.nbd.describeClients(), ...this.ublk.describeClients()];
  }

  /** Call it whenever a client asks for an export. */
  onClient(): void {
    this.options.supervisor.tracker.onClient();
    this.watch.scanSoon();
  }

  /**
   * Serves the devices that an earlier daemon served, or else fails their requests. Call it at every start, once
   * the pages and connections have been adopted, and before anyone else can reach an export. Never rejects.
   */
  async resume(): Promise<void> {
    const { socketPath, holdsData, log } = this.options;
    const recorded = findRecordedAttachments(socketPath);
    const served = recorded.filter((attachment) => isServed(socketPath, attachment));
    const kept = served.filter(({ exportName }) => holdsData(exportName));
    const lost = served.filter((attachment) => !kept.includes(attachment));
    this.cutOff = recorded.filter((attachment) => !kept.includes(attachment));
    this.isResuming = true;
    // First, since the host may be out of memory, and the guards must see the first write.
    for (const attachment of kept) this.supervise(attachment);
    const outcomes = await Promise.allSettled([
      ...lost.map((attachment) => this.abandon(attachment)),
      ...Object.values(this.links).map((link) =>
        link.resume(kept.filter((each) => this.linkOf(each) === link)),
      ),
    ]);
    this.isResuming = false;
    for (const outcome of outcomes) {
      if (outcome.status === 'rejected') log.error(`cannot take over a device: ${messageOf(outcome.reason)}`);
    }
    // So that `doctor` hears of them. Another client would pass for the kernel.
    for (const attachment of this.cutOff) if (!this.hasClient(attachment)) this.supervise(attachment);
    this.watch.start();
  }

  /** For a daemon that is about to hand over. It must then end without `close`, or else call `unpause`. */
  pause(): Promise<void> {
    return this.ublk.pause();
  }

  unpause(): void {
    this.ublk.resume();
  }

  async disconnect(devices: readonly { path: string }[]): Promise<void> {
    for (const device of devices) await this.linkOf(device).disconnect?.(device.path);
  }

  /** For a daemon that stops. Call it before the NBD server closes. */
  async close(): Promise<void> {
    const { socketPath, supervisor } = this.options;
    this.watch.close();
    supervisor.stop();
    const unused = listKernelDevices().filter((device) => describeUse(device) === undefined);
    for (const { path } of unused) forgetAttachment(socketPath, path);
    if (this.wasAttached) await restoreVmSettings();
    await Promise.all([this.recovery.close(), this.ublk.close(), supervisor.settleZswap()]);
  }

  private linkOf({ path }: { path: string }): DriverLink {
    return this.links[driverOf(path).transport];
  }

  private async abandon(attachment: AttachmentRecord): Promise<void> {
    // The next daemon will adopt this one's export, which does not have the pages.
    setServed(this.options.socketPath, attachment, false);
    await this.linkOf(attachment).abandon?.(attachment);
  }

  /** The requests of every other ublk device of this socket fail. */
  private async resumeUblk(kept: readonly AttachmentRecord[]): Promise<void> {
    await this.ublk.recoverAll(kept.map(({ path, exportName }) => ({ id: indexOf(path), exportName })));
    const paths = this.ublk.describeClients().map(({ ublkPath }) => ublkPath);
    for (const attachment of kept) if (!paths.includes(attachment.path)) await this.abandon(attachment);
  }

  private async addUblk(exportName: string): Promise<string> {
    const { path } = await this.ublk.add(exportName);
    const attachmentId = attachmentIdOf(path);
    if (attachmentId === undefined) throw new Error(`the kernel did not take up ${path}`);
    this.onFound({ path, attachmentId, exportName });
    return path;
  }

  private onFound(attachment: AttachmentRecord): void {
    const { socketPath, supervisor } = this.options;
    const isSame = ({ path, attachmentId }: AttachmentRecord): boolean =>
      path === attachment.path && attachmentId === attachment.attachmentId;
    if (supervisor.tracker.attachments.some(isSame) || this.cutOff.some(isSame)) return;
    this.supervise(attachment);
    recordAttachment(socketPath, attachment);
    if (!this.hasClient(attachment)) return;
    setServed(socketPath, attachment, true);
    void this.linkOf(attachment).protect?.(attachment);
  }

  private supervise({ path, attachmentId, exportName }: AttachmentRecord): void {
    this.wasAttached = true;
    this.options.supervisor.addAttachment({ path, attachmentId, exportName });
  }

  private hasClient({ exportName }: AttachmentRecord): boolean {
    return this.clients().some((client) => client.exportName === exportName);
  }
}
