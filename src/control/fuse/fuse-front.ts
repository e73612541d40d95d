import { isFuseMounted, MountChanges, mountFuse, unmountFuse } from '../../linux/fuse-mount.js';
import { FuseSession } from '../../linux/fuse-session.js';
import type { DirectoryFront, FrontOptions } from '../front.js';
import { ControlFileSystem } from './control-file-system.js';

const FILE_SYSTEM_NAME = 'uzram';
const MOUNT_CHECK_INTERVAL_MS = 5000;

/** Removes what a daemon that was killed left mounted. */
export function unmountStale(directory: string): Promise<void> {
  return unmountFuse(directory, FILE_SYSTEM_NAME);
}

export async function startFuseFront({
  directory,
  registry,
  log,
  onLost,
}: FrontOptions): Promise<DirectoryFront> {
  const fileSystem = new ControlFileSystem(registry, log);
  const fd = await mountFuse(directory, FILE_SYSTEM_NAME);
  const session = new FuseSession(
    fd,
    (request, interrupted) => fileSystem.handle(request, interrupted),
    onLost,
  );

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
