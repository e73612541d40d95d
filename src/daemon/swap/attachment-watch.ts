import { spawn } from 'node:child_process';
import type { Socket } from 'node:net';
import { basename } from 'node:path';
import type { Device } from '../../device/device.js';
import { messageOf } from '../../linux/errno.js';
import { readKernelFile } from '../../linux/kernel-files.js';
import { isRealTime } from '../../linux/scheduling.js';
import {
  findAttachmentsOffThread,
  forgetAttachment,
  recordAttachment,
  type AttachmentRecord,
} from './attachments.js';
import { HostGuard } from './host-guard.js';
import { clientPidOf, describeUse, listNbdDevices, listNbdNames } from './nbd-devices.js';
import type { Reserve } from './reserve.js';
import { toolEnvironment } from './tools.js';
import { restoreVmSettings } from './vm-settings.js';

interface Client {
  readonly pid?: number;
  readonly exportName: string;
}

/** nbd-client hands its socket to the kernel just after the handshake. These add up to half a minute. */
const LOOK_DELAYS_MS = [
  0, 10, 10, 20, 20, 40, 50, 50, 100, 100, 200, 400, 500, 500, 1000, 2000, 5000, 20_000,
];

/**
 * When a server dies, the kernel fails new requests, but those under way wait for ever unless the device has a
 * timeout, and a timeout would also cut off a daemon that is merely slow. This shell outlives the daemon, sees
 * its input end, and disconnects the devices, which fails them all. It keeps the daemon's hardening on purpose.
 */
const SENTINEL_SCRIPT = `trap '' HUP INT QUIT TERM
while read -r attachment; do attachments="$attachments $attachment"; done
for attachment in $attachments; do
  name=\${attachment%:*}
  read -r pid <"/sys/block/$name/pid" && [ "$pid" = "\${attachment#*:}" ] && nbd-client -d "/dev/$name"
done`;

/** Notices when the kernel becomes a client, by `uzram swapon` or by a bare nbd-client. */
export class AttachmentWatch {
  private readonly guard: HostGuard;
  private readonly sentinel: Socket | undefined;
  /** Client process IDs by device name. */
  private readonly known = new Map<string, number>();
  private timer: NodeJS.Timeout | undefined;
  private isClosed = false;

  /** Starts a process, so create it at start-up, while the daemon is small. */
  constructor(
    private readonly socketPath: string,
    private readonly clients: () => readonly Client[],
    private readonly warn: (message: string) => void,
    findDevice: (exportName: string) => Device | undefined,
  ) {
    this.guard = new HostGuard(findDevice, warn);
    if (process.geteuid?.() !== 0) return;
    const shell = spawn('/bin/sh', ['-c', SENTINEL_SCRIPT], {
      argv0: 'uzram-sentinel',
      cwd: '/',
      detached: true,
      env: toolEnvironment(),
      stdio: ['pipe', 'ignore', 'ignore'],
    });
    const lost = (error: Error): void =>
      warn(`no process will disconnect the devices if the daemon is killed: ${error.message}`);
    shell.on('error', lost).unref();
    this.sentinel = (shell.stdin as Socket).on('error', lost).unref();
  }

  get reserve(): Reserve {
    return this.guard.reserve;
  }

  /** Call it whenever a client asks for an export. */
  noteClient(): void {
    this.lookLater(0);
  }

  /** For a daemon that stops. The sentinel disconnects what is still attached. */
  close(): void {
    this.isClosed = true;
    clearTimeout(this.timer);
    this.guard.stop();
    this.sentinel?.end();
    for (const device of listNbdDevices()) {
      if (describeUse(device) === undefined) forgetAttachment(this.socketPath, device.path);
    }
    if (this.known.size > 0) restoreVmSettings();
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
      if (pid === undefined || [...this.known.values()].includes(pid)) continue;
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
    const name = basename(attachment.path);
    if (this.known.get(name) === attachment.clientPid) return;
    this.known.set(name, attachment.clientPid);
    this.sentinel?.write(`${name}:${attachment.clientPid}\n`);
    if (isRealTime()) this.guard.noteAttachment(attachment);
    recordAttachment(this.socketPath, attachment);
  }
}
