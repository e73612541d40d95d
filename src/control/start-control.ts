import type { Logger } from 'pino';
import { errnoCodeOf, ErrnoError, messageOf } from '../linux/errno.js';
import type { DeviceRegistry } from './device-registry.js';
import { prepareDirectory } from './directory.js';
import type { ControlMode, DirectoryFront, FrontOptions } from './front.js';
import { startFuseFront } from './fuse/fuse-front.js';
import { startPlainFront } from './plain/plain-front.js';
import { MAX_SOCKET_PATH_BYTES } from './socket/protocol.js';
import { type PublicAccess, PublicServer } from './socket/public-server.js';
import { type Calls, ControlServer } from './socket/server.js';

const MAX_QUICK_LOSSES = 5;
const QUICK_LOSS_WINDOW_MS = 60_000;

export const CONTROL_MODES = ['auto', 'fuse', 'files'] as const;
export type ControlModeChoice = (typeof CONTROL_MODES)[number];

/** Keeps a front on the control directory, and replaces one that is lost. The devices never notice. */
class ControlDirectory {
  private front: DirectoryFront | undefined;
  private latestMode: ControlMode = 'files';
  /** Tells a report from the present front from a late one from its predecessor. */
  private starts = 0;
  private lossTimesMs: number[] = [];
  private restores = true;
  private recovery: Promise<void> = Promise.resolve();

  constructor(
    private readonly directory: string,
    private readonly choice: ControlModeChoice,
    private readonly registry: DeviceRegistry,
    private readonly log: Logger,
    private readonly isPublic: boolean,
  ) {}

  get mode(): ControlMode {
    return this.latestMode;
  }

  async start(choice = this.choice): Promise<void> {
    const directory = await prepareDirectory(this.directory, this.isPublic);
    const starts = ++this.starts;
    const onLost = (cause: string): void => {
      if (!this.front || starts !== this.starts) return;
      const lost = this.front;
      this.front = undefined;
      this.recovery = this.recover(lost, cause);
    };
    const front = await this.startFront(
      { directory, registry: this.registry, log: this.log, isPublic: this.isPublic, onLost },
      choice,
    );
    this.front = front;
    this.latestMode = front.mode;
  }

  async catchUp(name: string): Promise<void> {
    await this.front?.catchUp?.(name);
  }

  async refresh(name: string): Promise<void> {
    await this.front?.refresh?.(name);
  }

  stopRestoring(): void {
    this.restores = false;
  }

  async close(): Promise<void> {
    await this.recovery;
    const { front } = this;
    this.front = undefined;
    await front?.close();
  }

  private async startFront(options: FrontOptions, choice: ControlModeChoice): Promise<DirectoryFront> {
    let reason = '';
    if (choice !== 'files') {
      try {
        const front = await startFuseFront(options);
        this.log.info(`the control directory ${this.directory} is mounted with FUSE`);
        return front;
      } catch (error) {
        const cause = `cannot mount FUSE on ${this.directory}: ${messageOf(error)}`;
        if (choice === 'fuse') throw new ErrnoError(errnoCodeOf(error) ?? 'EIO', cause);
        reason = `, as FUSE cannot be mounted (${messageOf(error)})`;
      }
    }
    const front = await startPlainFront(options);
    this.log.info(
      `the control directory ${this.directory} holds plain files${reason}; a refused write shows in last_error`,
    );
    return front;
  }

  private async recover(lost: DirectoryFront, cause: string): Promise<void> {
    const nowMs = performance.now();
    this.lossTimesMs = [...this.lossTimesMs.filter((timeMs) => nowMs - timeMs < QUICK_LOSS_WINDOW_MS), nowMs];
    const keepsFailing = this.lossTimesMs.length > MAX_QUICK_LOSSES;
    try {
      if (!this.restores) return await lost.close();
      this.log.warn(`lost the control directory ${this.directory}: ${cause}; the devices are not affected`);
      await lost.close();
      if (keepsFailing && lost.mode === 'files') throw new Error('it keeps failing');
      await this.start(keepsFailing || lost.mode === 'files' ? 'files' : 'auto');
    } catch (error) {
      this.log.error(
        `cannot restore the control directory: ${messageOf(error)}; use uzram get and uzram set`,
      );
    }
  }
}

interface ControlOptions {
  readonly directory: string;
  readonly socketPath: string;
  readonly registry: DeviceRegistry;
  readonly log: Logger;
  /** `auto`, the default, is FUSE where it can be mounted and plain files elsewhere. */
  readonly mode?: ControlModeChoice;
  /** Gives the `daemon` part of a snapshot, or a promise of it. It must survive JSON. */
  readonly describeDaemon?: () => unknown;
  /** Only the daemon's owner can make them. */
  readonly calls?: Calls;
  /** Without it, other users get nothing. */
  readonly publicAccess?: PublicAccess;
}

export interface Control {
  /** It can change, if a lost mount cannot be made again. */
  readonly mode: ControlMode;
  /** From now on a lost directory stays lost. At power-off, systemd unmounts it as often as it comes back. */
  stopRestoring(): void;
  /** Stops the operations that users started, and removes the socket and the files. */
  close(): Promise<void>;
}

/** The daemon can do without it. */
async function openPublicSocket(
  access: PublicAccess,
  registry: DeviceRegistry,
  log: Logger,
): Promise<PublicServer | undefined> {
  try {
    return await PublicServer.open(access, registry, log);
  } catch (error) {
    log.warn(`other users cannot run uzram status: ${messageOf(error)}`);
    return undefined;
  }
}

/** Opens the control directory, then its socket. The caller has made sure that no other daemon uses either. */
export async function startControl(options: ControlOptions): Promise<Control> {
  const { directory, socketPath, registry, log, mode = 'auto', describeDaemon = () => ({}) } = options;
  if (Buffer.byteLength(socketPath) > MAX_SOCKET_PATH_BYTES) {
    const cause = `the control socket's path ${socketPath} is over ${MAX_SOCKET_PATH_BYTES} bytes`;
    throw new ErrnoError('ENAMETOOLONG', `${cause}: choose a shorter control directory`);
  }
  const controlDirectory = new ControlDirectory(
    directory,
    mode,
    registry,
    log,
    options.publicAccess !== undefined,
  );
  const server = new ControlServer({
    registry,
    log,
    describeDaemon,
    calls: options.calls ?? {},
    files: controlDirectory,
  });
  await controlDirectory.start();
  try {
    await server.listen(socketPath);
  } catch (error) {
    await controlDirectory.close();
    throw new ErrnoError(errnoCodeOf(error) ?? 'EIO', `cannot open the control socket: ${messageOf(error)}`);
  }
  const publicServer = options.publicAccess && (await openPublicSocket(options.publicAccess, registry, log));
  return {
    get mode() {
      return controlDirectory.mode;
    },
    stopRestoring: () => controlDirectory.stopRestoring(),
    async close() {
      await Promise.all([publicServer?.close(), server.close(), controlDirectory.close()]);
    },
  };
}
