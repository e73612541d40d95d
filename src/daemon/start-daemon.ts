import type { Logger } from 'pino';
import { CompressionThreads, defaultThreadCount } from '../codec/threads/compression-threads.js';
import { formatListenAddress, isLoopback, type ListenAddress } from '../config/listen-address.js';
import { controlSocketPath } from '../config/paths.js';
import type { Settings } from '../config/settings.js';
import { startControl } from '../control/start-control.js';
import { refuseOrphanedDevices } from '../host/attach/attachments.js';
import { KernelLink } from '../host/attach/kernel-link.js';
import type { Hardening } from '../host/guard/hardening-steps.js';
import { findKernelClients, type KernelClient } from '../host/release.js';
import { Supervisor } from '../host/supervisor.js';
import { messageOf } from '../linux/errno.js';
import type { ClientDescription, Exports } from '../transport/exports.js';
import { NbdServer } from '../transport/nbd/server.js';
import { checkPaths, claimPaths } from './claim-paths.js';
import type { Cleanups } from './cleanups.js';
import { type DaemonDescription, packageVersion } from './description.js';
import { addDevices, createRegistry, exportsOf, type OnLeftOut, startDevices } from './devices.js';

interface StartOptions {
  readonly settings: Settings;
  readonly log: Logger;
  /** Takes everything down again, also after a failure. */
  readonly cleanups: Cleanups;
  readonly hardening: Hardening | undefined;
  readonly onLeftOut?: OnLeftOut;
}

export interface Daemon {
  findKernelClients(): KernelClient[];
  /** For a daemon that has been told to stop, and may have to serve on for a while. */
  windDown(): void;
}

/** Finds what it can of the mistakes that only a device sees, with no effect outside this process. */
export async function checkSettings(
  { socketPath, controlPath, devices }: Settings,
  onLeftOut?: OnLeftOut,
): Promise<void> {
  checkPaths(socketPath, controlPath);
  const ignoreFault = (): void => {};
  const threads = await CompressionThreads.start(1, ignoreFault);
  try {
    await addDevices(createRegistry(threads, ignoreFault), devices, onLeftOut);
  } finally {
    await threads.stop();
  }
}

async function listenOnTcp(server: NbdServer, address: ListenAddress, log: Logger): Promise<string> {
  let bound: ListenAddress;
  try {
    bound = { ...address, ...(await server.listen(address)) };
  } catch (error) {
    throw new Error(`cannot listen on ${formatListenAddress(address)}: ${messageOf(error)}`, {
      cause: error,
    });
  }
  const shown = formatListenAddress(bound);
  const audience = isLoopback(address) ? 'every user of this host' : 'anyone who can reach it';
  log.warn(`listening on ${shown}, where ${audience} can read and write every device`);
  return shown;
}

/** Brings everything up, the NBD socket last. */
export async function startDaemon({
  settings,
  log,
  cleanups,
  hardening,
  onLeftOut,
}: StartOptions): Promise<Daemon> {
  const { socketPath, controlPath, harden } = settings;
  const onFault = (message: string): void => log.error(message);
  const version = packageVersion();
  await claimPaths(socketPath, controlPath, cleanups);
  refuseOrphanedDevices(socketPath);
  const clients = (): ClientDescription[] => kernel.clients();
  const trackingOf = (exportName: string): boolean | 'check' =>
    settings.devices.find(({ name }) => name === exportName)?.trackFreedSlots ?? true;
  const supervisor: Supervisor = new Supervisor({
    clients,
    devices: () => registry.list(),
    hardening,
    trackingOf,
    log,
  });
  for (const path of settings.files) log.info(`read ${path}`);
  for (const sentence of settings.skipped) log.info(sentence);

  const threadCount = settings.threadCount ?? defaultThreadCount();
  // Swap needs its threads just when there is no memory to start one. A plain disk's can wait for the work.
  const threads = await CompressionThreads.start(threadCount, onFault, harden ? threadCount : 1);
  cleanups.add(() => threads.stop());
  const registry = createRegistry(threads, onFault, supervisor);
  cleanups.add(async () => void (await Promise.all(registry.list().map(({ device }) => device.reset()))));
  await addDevices(registry, settings.devices, onLeftOut);
  await startDevices(registry, settings.devices, onLeftOut);

  const exports = exportsOf(registry);
  const findForClient: Exports['find'] = (name) => {
    kernel.noteClient();
    const device = exports.find(name);
    // A codec's library is loaded when a device gets its size, which is before its first client.
    if (device?.sizeBytes && device.attachedClients === 0) hardening?.lockNewCode();
    return device;
  };
  const served = { ...exports, find: findForClient };
  const server = new NbdServer(served, log);
  const holdsData = (): boolean => false;
  const kernel = new KernelLink({
    socketPath,
    settings,
    exports: served,
    nbd: server,
    supervisor,
    log,
    holdsData,
  });
  await kernel.resume();
  let listen: string | undefined = undefined;
  const control = await startControl({
    directory: controlPath,
    socketPath: controlSocketPath(controlPath, socketPath),
    registry,
    log,
    mode: settings.controlMode,
    calls: kernel.calls,
    describeDaemon: (): DaemonDescription => ({
      pid: process.pid,
      version,
      uptimeSeconds: process.uptime(),
      residentBytes: process.memoryUsage.rss(),
      socketPath,
      controlPath,
      controlMode: control.mode,
      listen,
      harden,
      allowUnsafeSwap: settings.allowUnsafeSwap,
      clients: clients(),
      conditions: supervisor.listConditions(),
      isFreeingSwap: supervisor.freeingCount > 0,
      freedSlots: supervisor.freedSlots.report(),
    }),
  });
  cleanups.add(() => control.close());

  cleanups.add(() => server.close());
  cleanups.add(() => kernel.close());
  hardening?.lockNewCode();
  if (settings.listen) listen = await listenOnTcp(server, settings.listen, log);
  await server.listen({ path: socketPath });
  log.info(`uzram ${version} is ready on ${socketPath}`);
  return {
    findKernelClients: () =>
      findKernelClients(socketPath, clients(), exports, supervisor.freedSlots.report()),
    windDown: () => control.stopRestoring(),
  };
}
