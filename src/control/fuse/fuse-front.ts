import { ErrnoError } from '../../linux/errno.js';
import { isFuseMounted, MountChanges, mountFuse, unmountFuse } from '../../linux/fuse-mount.js';
import { type FuseRequest, Opcode } from '../../linux/fuse-protocol.js';
import { FuseSession } from '../../linux/fuse-session.js';
import type { DirectoryFront, FrontOptions } from '../front.js';
import { Ration } from '../ration.js';
import { isFromOwner } from './caller.js';
import { ControlFileSystem } from './control-file-system.js';

const FILE_SYSTEM_NAME = 'uzram';
const MOUNT_CHECK_INTERVAL_MS = 5000;
/** Those of other users than the owner. Refusing takes time too, so each refusal is followed by a rest. */
const MAX_WAITING_REQUESTS = 512;
const REFUSAL_REST_MS = 1;
/** A release must never be refused, and a write needs a file that the owner has opened. */
const UNRATIONED: readonly number[] = [Opcode.release, Opcode.releaseDirectory, Opcode.write];

/** Removes what a daemon that was killed left mounted. */
export function unmountStale(directory: string): Promise<void> {
  return unmountFuse(directory, FILE_SYSTEM_NAME);
}

export async function startFuseFront({
  directory,
  registry,
  log,
  isPublic,
  onLost,
}: FrontOptions): Promise<DirectoryFront> {
  const fileSystem = new ControlFileSystem(registry, log, isPublic);
  const ration = new Ration();
  const handle = (request: FuseRequest, interrupted: AbortSignal): Promise<Buffer | void> => {
    const answer = (): Promise<Buffer | void> => fileSystem.handle(request, interrupted);
    if (isFromOwner(request)) {
      // Those who wait may hold locks in the kernel that the owner's next step needs.
      if (request.opcode === Opcode.lookup) ration.refill();
      return answer();
    }
    if (UNRATIONED.includes(request.opcode)) return answer();
    if (ration.waitingJobs < MAX_WAITING_REQUESTS) return ration.run(answer);
    session.rest(REFUSAL_REST_MS);
    // After any other error, the kernel would take a directory for deleted.
    throw new ErrnoError('ENOMEM', 'too many requests of other users are waiting');
  };
  const session = new FuseSession(await mountFuse(directory, FILE_SYSTEM_NAME, isPublic), handle, onLost);

  // After a lazy unmount, the session lives on for as long as anyone is still inside.
  const changes = new MountChanges();
  const checkMount = async (): Promise<void> => {
    if (!changes.take()) return;
    if (!(await isFuseMounted(directory, FILE_SYSTEM_NAME).catch(() => true))) onLost('it was unmounted');
  };
  const mountCheck = setInterval(() => void checkMount(), MOUNT_CHECK_INTERVAL_MS).unref();

  const close = async (): Promise<void> => {
    clearInterval(mountCheck);
    changes.close();
    fileSystem.stopWrites();
    // The session goes first, so that the unmount cannot wait for an answer from this thread.
    session.close();
    await unmountFuse(directory, FILE_SYSTEM_NAME);
  };

  try {
    session.start();
  } catch (error) {
    await close();
    throw error;
  }
  return { mode: 'fuse', close };
}
