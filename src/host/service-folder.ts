import { mkdirSync, readlinkSync, rmSync, symlinkSync } from 'node:fs';
import { join, resolve } from 'node:path';

/** uzram.service's RuntimeDirectory, which systemd removes with the daemon: no link in it leads to a dead device. */
export const SERVICE_FOLDER = '/run/uzram-service';

export const socketRecordPath = (configPath: string, folder: string): string =>
  join(folder, `socket-of${resolve(configPath).replaceAll('/', '-')}`);

/** A link, since a file's contents could be in the swap that dies with the daemon. */
export function recordSocket(configPath: string, socketPath: string, folder = SERVICE_FOLDER): void {
  mkdirSync(folder, { recursive: true });
  rmSync(socketRecordPath(configPath, folder), { force: true });
  symlinkSync(socketPath, socketRecordPath(configPath, folder));
}

/** The socket on which this file's devices were last set up, if they were. */
export function recordedSocket(configPath: string, folder = SERVICE_FOLDER): string | undefined {
  try {
    return readlinkSync(socketRecordPath(configPath, folder));
  } catch {
    return undefined;
  }
}
