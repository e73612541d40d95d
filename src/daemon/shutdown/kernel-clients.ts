import type { Exports, NbdServer } from '../../nbd/server.js';
import { findRecordedAttachments } from '../swap/attachments.js';
import { listNbdDevices, type NbdDevice } from '../swap/nbd-devices.js';

export interface KernelClient extends NbdDevice {
  /** False if it only looks like ours. The daemon then waits for it, and leaves it alone. */
  readonly isRecorded: boolean;
}

/** The /dev/nbdX that would lose their data if this daemon ended. Opens none of them. */
export function findKernelClients(socketPath: string, server: NbdServer, exports: Exports): KernelClient[] {
  const clients = server.describeClients();
  if (clients.length === 0) return [];
  const recordedPaths = findRecordedAttachments(socketPath).map(({ path }) => path);
  // Over TCP, or from another PID namespace, a client has no process ID: only the size is left to go by.
  const looksLikeOurs = ({ clientPid, sizeBytes }: NbdDevice): boolean =>
    clientPid !== undefined &&
    clients.some(({ pid, exportName }) =>
      pid === undefined ? exports.find(exportName)?.sizeBytes === sizeBytes : pid === clientPid,
    );
  return listNbdDevices()
    .map((device) => ({ ...device, isRecorded: recordedPaths.includes(device.path) }))
    .filter((device) => device.isRecorded || looksLikeOurs(device));
}
