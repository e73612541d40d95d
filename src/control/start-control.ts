import type { Logger } from 'pino';
import { ErrnoError, errnoCodeOf, messageOf } from '../linux/errno.js';
import type { DeviceRegistry } from './device-registry.js';
import { type ControlModeChoice, DirectoryKeeper } from './directory-keeper.js';
import type { ControlMode } from './front.js';
import { ControlServer } from './socket/control-server.js';
import { MAX_SOCKET_PATH_BYTES } from './socket/protocol.js';

export interface ControlOptions {
  readonly directory: string;
  readonly socketPath: string;
  readonly registry: DeviceRegistry;
  readonly log: Logger;
  /** `auto`, the default, is FUSE where it can be mounted and plain files elsewhere. */
  readonly mode?: ControlModeChoice;
  /** Gives the `daemon` part of a snapshot, or a promise of it. It must survive JSON. */
  readonly describeDaemon?: () => unknown;
}

export interface Control {
  /** It can change, if a lost mount cannot be made again. */
  readonly mode: ControlMode;
  /** From now on a lost directory stays lost. At power-off, systemd unmounts it as often as it comes back. */
  stopRestoring(): void;
  /** Stops the operations that users started, and removes the socket and the files. */
  close(): Promise<void>;
}

/** Opens the control directory, then its socket. The caller has made sure that no other daemon uses either. */
export async function startControl(options: ControlOptions): Promise<Control> {
  const { directory, socketPath, registry, log, mode = 'auto', describeDaemon = () => ({}) } = options;
  if (Buffer.byteLength(socketPath) > MAX_SOCKET_PATH_BYTES) {
    const cause = `the control socket's path ${socketPath} is over ${MAX_SOCKET_PATH_BYTES} bytes`;
    throw new ErrnoError('ENAMETOOLONG', `${cause}: choose a shorter control directory`);
  }
  const keeper = new DirectoryKeeper(directory, mode, registry, log);
  const server = new ControlServer({ registry, log, describeDaemon, files: keeper });
  await keeper.start();
  try {
    await server.listen(socketPath);
  } catch (error) {
    await keeper.close();
    throw new ErrnoError(errnoCodeOf(error) ?? 'EIO', `cannot open the control socket: ${messageOf(error)}`);
  }
  return {
    get mode() {
      return keeper.mode;
    },
    stopRestoring: () => keeper.stopRestoring(),
    async close() {
      await Promise.all([server.close(), keeper.close()]);
    },
  };
}
