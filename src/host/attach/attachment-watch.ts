import { messageOf } from '../../linux/errno.js';
import { readKernelFile } from '../../linux/kernel-files.js';
import type { Client } from '../../transport/exports.js';
import type { Supervisor } from '../supervisor.js';
import { restoreVmSettings } from '../swap/kernel-settings.js';
import {
  type AttachmentRecord,
  findAttachmentsOffThread,
  forgetAttachment,
  recordAttachment,
} from './attachments.js';
import { clientPidOf, describeUse, listKernelDevices, listNbdNames } from './kernel-devices.js';

/** nbd-client hands its socket to the kernel just after the handshake. These add up to half a minute. */
const LOOK_DELAYS_MS = [
  0, 10, 10, 20, 20, 40, 50, 50, 100, 100, 200, 400, 500, 500, 1000, 2000, 5000, 20_000,
];

/** Notices when the kernel becomes a client, by `uzram swapon` or by a bare nbd-client. */
export class AttachmentWatch {
  private timer: NodeJS.Timeout | undefined;
  private wasAttached = false;
  private isClosed = false;

  constructor(
    private readonly socketPath: string,
    private readonly clients: () => readonly Client[],
    private readonly warn: (message: string) => void,
    private readonly supervisor: Supervisor,
  ) {}

  /** Call it whenever a client asks for an export. */
  noteClient(): void {
    this.supervisor.tracker.noteClient();
    this.lookLater(0);
  }

  /** For a daemon that stops. */
  close(): void {
    this.isClosed = true;
    clearTimeout(this.timer);
    this.supervisor.stop();
    for (const device of listKernelDevices()) {
      if (describeUse(device) === undefined) forgetAttachment(this.socketPath, device.path);
    }
    if (this.wasAttached) restoreVmSettings();
  }

  private lookLater(round: number): void {
    clearTimeout(this.timer);
    if (round === LOOK_DELAYS_MS.length) return;
    this.timer = setTimeout(() => {
      this.look(round).catch((error: unknown) => {
        this.warn(`cannot record which device is attached: ${messageOf(error)}`);
      });
    }, LOOK_DELAYS_MS[round]).unref();
  }

  private async look(round: number): Promise<void> {
    if (this.adoptConnectedClients()) return;
    this.lookLater(round + 1);
    // With -nonetlink, or in a PID namespace, the kernel names another process than the one that connected.
    for (const { path, clientPid, exportName } of await findAttachmentsOffThread(this.socketPath)) {
      if (clientPid !== undefined && !this.isClosed) this.adopt({ path, clientPid, exportName });
    }
  }

  /** Returns whether every client is accounted for. */
  private adoptConnectedClients(): boolean {
    let settled = true;
    for (const { pid, exportName } of this.clients()) {
      if (pid === undefined || this.supervisor.tracker.attachments.some(({ clientPid }) => clientPid === pid))
        continue;
      if ((readKernelFile(`/proc/${pid}/comm`) ?? 'nbd-client') !== 'nbd-client') continue;
      const name = listNbdNames().find((candidate) => clientPidOf(candidate) === pid);
      if (name === undefined) {
        settled = false;
        continue;
      }
      this.adopt({ path: `/dev/${name}`, clientPid: pid, exportName });
    }
    return settled;
  }

  private adopt(attachment: AttachmentRecord): void {
    const isSame = ({ path, clientPid }: AttachmentRecord): boolean =>
      path === attachment.path && clientPid === attachment.clientPid;
    if (this.supervisor.tracker.attachments.some(isSame)) return;
    this.wasAttached = true;
    this.supervisor.noteAttachment(attachment);
    recordAttachment(this.socketPath, attachment);
  }
}
