import { CompressionThreads, defaultThreadCount } from '../codec/threads/compression-threads.js';
import type { DeviceSettings } from '../config/device-settings.js';
import { parseZswapMode } from '../config/keys.js';
import { controlSocketPath, LOCK_SUFFIX } from '../config/paths.js';
import type { Settings } from '../config/settings.js';
import type { DeviceRegistry } from '../control/device-registry.js';
import type { Calls } from '../control/socket/server.js';
import { type Control, startControl } from '../control/start-control.js';
import { Outcome } from '../device/block-device.js';
import { refuseOrphanedDevices } from '../host/attachments.js';
import type { Hardening } from '../host/hardening-steps.js';
import type { KeptRecord } from '../host/kept-disk.js';
import type { ServiceStatus } from '../host/service-status.js';
import { messageOf } from '../linux/errno.js';
import { lstatIfAny } from '../linux/files.js';
import { residentBytes, type StateFile } from '../linux/state-file.js';
import { KernelLink } from '../supervisor/attachments/kernel-link.js';
import { undoKilledStartGuard } from '../supervisor/guard/start-guard.js';
import { runSyncCommand } from '../supervisor/kept-disks.js';
import { findKernelClients, type KernelClient, ownOf } from '../supervisor/release.js';
import { Supervisor } from '../supervisor/supervisor.js';
import type { Client, Exports } from '../transport/exports.js';
import { NbdServer } from '../transport/nbd/server.js';
import { checkPaths, openSocket, pathClaims } from './claim-paths.js';
import { Cleanups } from './cleanups.js';
import { configuredUsesOf, type DaemonDescription, packageVersion } from './description.js';
import {
  addDevices,
  createRegistry,
  type DeviceExports,
  exportsOf,
  type OnLeftOut,
  startDevices,
} from './devices.js';
import type { DaemonLog } from './log.js';
import { publicAccessTo } from './public-access.js';
import type { HandoverSocket } from './recovery/handover-socket.js';
import { Keeper } from './recovery/keeper.js';
import { checkProgramPaths } from './recovery/keeper-script.js';
import { takeover } from './recovery/program.js';
import { CALLS_WITHOUT_RECOVERY, openStateFile, Recovery } from './recovery/recovery.js';
import { Reconfiguration } from './reconfigure/calls.js';
import { RemoteStores } from './remote-stores.js';
import { RetriedSteps } from './retried-steps.js';
import { TcpService } from './tcp.js';

interface StartOptions {
  readonly settings: Settings;
  /** With the devices that were left out for want of a disk. */
  readonly configuration: Settings;
  /** Undefined if the devices are to end with this process. */
  readonly handover: HandoverSocket | undefined;
  readonly output: DaemonLog;
  readonly status: ServiceStatus;
  /** Takes everything down again, also after a first daemon's failure. */
  readonly cleanups: Cleanups;
  readonly hardening: Hardening | undefined;
  readonly onLeftOut?: OnLeftOut;
  /** Told if a recovered daemon's files have been cleared away, by someone who took it for dead. */
  readonly onAbandoned: () => void;
}

export interface Daemon {
  /** Whether the state stays out of swap even without the daemon's cgroup. */
  readonly isUnswappable: boolean;
  /** Tells the service manager that the start is over. */
  announce(): void;
  clients(): readonly Client[];
  findKernelClients(): KernelClient[];
  /** Gives a kept disk its last sync, unless it has had that. Without a name, it is for each. */
  syncKept(exportName?: string): Promise<void>;
  /** For one that has done with them. */
  disconnectKernel(): Promise<void>;
  /** For a daemon that has been told to stop, and may have to serve on for a while. */
  windDown(): Promise<void>;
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

/** Read at once, since the installed files may be replaced or gone later. */
const version = packageVersion();

/** What holds and serves the devices. */
interface Parts {
  readonly file: StateFile | undefined;
  readonly supervisor: Supervisor;
  readonly registry: DeviceRegistry;
  readonly exports: DeviceExports;
  readonly server: NbdServer;
  readonly tcp: TcpService;
  readonly kernel: KernelLink;
  readonly keeper: Keeper;
  readonly recovery: Recovery | undefined;
  readonly reconfiguration: Reconfiguration | undefined;
  readonly remoteStores: RemoteStores;
  /** The settings as reloads have left them, with the devices that were left out. */
  readonly applied: () => Settings;
}

/** None of the parts has an effect outside this process yet. */
async function assemble({
  settings,
  configuration,
  handover,
  output,
  status,
  cleanups,
  hardening,
}: StartOptions): Promise<Parts> {
  const log = output.logger;
  const onFault = (message: string): void => log.error(message);
  const applied = (): Settings => handover?.manifest.settings ?? configuration;
  const deviceOf = (exportName: unknown): DeviceSettings | undefined =>
    applied().devices.find(({ name }) => name === exportName);
  const supervisor: Supervisor = new Supervisor({
    clients: () => kernel.clients(),
    devices: () => registry.list(),
    configuration: applied,
    hardening,
    heldFiles: handover,
    // The settings of an earlier release have no such key.
    zswap: { socketPath: settings.socketPath, mode: handover?.manifest.zswap ?? settings.zswap ?? 'no' },
    kept: {
      keeping: handover && { load: () => handover.manifest.kept, save: (kept) => handover.commit({ kept }) },
      runSync: (exportName) => runSyncCommand(settings.socketPath, exportName, status.supervised),
    },
    trackingOf: (exportName) => deviceOf(exportName)?.trackFreedSlots ?? true,
    log,
  });
  const file = handover && openStateFile(handover);
  const threadCount = settings.threadCount ?? defaultThreadCount();
  // Swap needs its threads just when there is no memory to start one. A plain disk's can wait for the work.
  const threads = await CompressionThreads.start(threadCount, onFault, settings.harden ? threadCount : 1);
  cleanups.add(() => threads.stop());
  const registry = createRegistry(threads, onFault, supervisor, file?.state);
  cleanups.add(async () => void (await Promise.all(registry.list().map(({ device }) => device.reset()))));

  const exports = exportsOf(registry);
  const findForClient: Exports['find'] = (name) => {
    kernel.onClient();
    const device = exports.find(name);
    // A codec's library is loaded when a device gets its size, which is before its first client.
    if (device?.sizeBytes && device.attachedClients === 0) hardening?.lockNewCode();
    return device;
  };
  const served = {
    ...exports,
    find: findForClient,
    refuseUnauthenticated: (name: string) => tcp.refuseUnauthenticated(name),
  };
  const server: NbdServer = new NbdServer(served, log);
  const listen = settings.listen && {
    ...settings.listen,
    port: handover?.manifest.port ?? settings.listen.port,
  };
  const tcp: TcpService = new TcpService({ ...settings, listen }, server, supervisor, log);
  const kernel: KernelLink = new KernelLink({
    socketPath: settings.socketPath,
    settings,
    transportOf: (exportName) => deviceOf(exportName)?.transport ?? 'nbd',
    exports: served,
    nbd: server,
    supervisor,
    log,
    holdsData: (exportName) =>
      registry.adoptions.some(({ name, holdsData }) => name === exportName && holdsData),
  });
  const keeper = new Keeper(settings, handover, supervisor.conditions);
  const recovery =
    handover &&
    file &&
    new Recovery({ handover, file, registry, server, kernel, keeper, status, output, hardening });
  const { conditions } = supervisor;
  const remoteStores = new RemoteStores({
    devices: () => applied().devices,
    registry,
    handover,
    conditions,
    output,
  });
  const reconfiguration =
    handover &&
    new Reconfiguration({
      handover,
      registry,
      threads,
      clients: () => kernel.clients(),
      output,
      onChange: () => remoteStores.watch(),
    });
  return {
    file,
    supervisor,
    registry,
    exports,
    server,
    tcp,
    kernel,
    keeper,
    recovery,
    reconfiguration,
    remoteStores,
    applied,
  };
}

async function openControl({ settings, handover, output }: StartOptions, parts: Parts): Promise<Control> {
  const { file, supervisor, registry, tcp, kernel, recovery, reconfiguration, remoteStores, applied } = parts;
  const { socketPath, controlPath } = settings;
  const describe = ({ mode }: Control): DaemonDescription => ({
    pid: process.pid,
    version,
    uptimeSeconds: process.uptime(),
    residentBytes: residentBytes(file),
    socketPath,
    controlPath,
    controlMode: mode,
    ...tcp.describe(),
    harden: settings.harden,
    allowUnsafeSwap: applied().allowUnsafeSwap,
    clients: kernel.clients(),
    configuredUses: configuredUsesOf(applied()),
    conditions: supervisor.listConditions(),
    isFreeingSwap: supervisor.freeingCount > 0,
    freedSlots: supervisor.freedSlots.report(),
    spill: supervisor.spillers.report(),
    zswap: supervisor.zswap.report(),
    kept: supervisor.keptDisks.report(),
    swappiness: applied().swappiness,
    recovery: recovery?.report(),
  });
  const zswap: Calls[string] = ({ mode }) => {
    if (mode !== undefined) {
      const wanted = mode === 'configured' ? undefined : parseZswapMode(mode as string);
      supervisor.zswap.mode = wanted ?? applied().zswap;
      handover?.amend({ zswap: wanted });
    }
    return supervisor.settleZswap();
  };
  const prepare = (): Promise<void> => supervisor.prepareConditions();
  const starting: Promise<Control> = startControl({
    directory: controlPath,
    socketPath: controlSocketPath(controlPath, socketPath),
    registry,
    log: output.logger,
    mode: settings.controlMode,
    calls: {
      zswap,
      recordKept: ({ exportName, record }) =>
        supervisor.keptDisks.set(String(exportName), record as KeptRecord),
      joinStore: ({ exportName }) => remoteStores.join(String(exportName)),
      leaveStore: ({ exportName }, { signal }) => remoteStores.leave(String(exportName), { signal }),
      ...kernel.calls,
      ...reconfiguration?.calls,
      ...(recovery?.calls ?? CALLS_WITHOUT_RECOVERY),
    },
    // The socket takes requests a moment before the start is through.
    describeDaemon: () => prepare().then(async () => describe(await starting)),
    publicAccess: publicAccessTo(controlPath, prepare, () => describe(control)),
  });
  const control = await starting;
  return control;
}

/** Undone in reverse: the kernel lets go first, and only then the keeper. */
function addLastCleanups(
  { cleanups, handover }: StartOptions,
  { server, keeper, kernel, tcp, registry, remoteStores }: Parts,
): void {
  cleanups.add(() => server.close());
  cleanups.add(() => handover?.discard());
  cleanups.add(() => keeper.dismiss());
  cleanups.add(() => kernel.close());
  cleanups.add(() => tcp.close());
  cleanups.add(() => {
    for (const { device } of registry.list()) device.started?.requests.outageWaits?.endWith(Outcome.ioError);
    return remoteStores.close();
  });
}

interface Started {
  readonly parts: Parts;
  /** Undefined while a successor cannot open it. */
  readonly control: () => Control | undefined;
  /** What a successor has yet to do before it listens. */
  readonly opening?: RetriedSteps;
}

/** Brings everything up, the NBD socket last. */
async function startAfresh(options: StartOptions): Promise<Started> {
  const { settings, handover, output, cleanups, hardening, onLeftOut } = options;
  const { socketPath, controlPath, devices } = settings;
  if (handover) checkProgramPaths();
  const claims = pathClaims(socketPath, controlPath, cleanups, handover);
  for (const step of [...claims.socket, ...claims.control]) await step();
  refuseOrphanedDevices(socketPath);
  for (const path of settings.files) output.logger.info(`read ${path}`);
  for (const sentence of settings.skipped) output.logger.info(sentence);
  const parts = await assemble(options);
  await addDevices(parts.registry, devices, onLeftOut);
  await startDevices(parts.registry, devices, onLeftOut);
  // A store that does not answer must not hold up the boot.
  if (!options.status.supervised) await parts.remoteStores.takeOnPresent();
  await parts.kernel.resume();
  const control = await openControl(options, parts);
  cleanups.add(() => control.close());
  addLastCleanups(options, parts);
  hardening?.lockNewCode();
  await parts.tcp.start(false);
  // The kernel may have chosen it.
  if (settings.listen) handover?.amend({ port: Number(parts.tcp.describe().listen?.split(':').at(-1)) });
  await parts.keeper.start();
  parts.server.acceptFrom(await openSocket(socketPath, cleanups, handover));
  return { parts, control: () => control };
}

/** Serves the kernel first. Once it has the devices, no failure is a reason to let go of them. */
async function startAsSuccessor(options: StartOptions): Promise<Started> {
  const { settings, handover, output, status, cleanups, hardening } = options;
  const { socketPath, controlPath } = settings;
  const logFailure = (error: unknown): void => output.logger.error(messageOf(error));
  const pathCleanups = new Cleanups();
  cleanups.add(() => pathCleanups.run(logFailure));
  const parts = await assemble(options);
  await parts.recovery?.takeOver();

  const replacing = parts.keeper.replaceInherited();
  const isMissing = async (path: string): Promise<boolean> =>
    !(await lstatIfAny(path).catch(() => undefined));
  const wasClearedAway = await isMissing(socketPath + LOCK_SUFFIX);
  const { conditions } = parts.supervisor;
  const claims = pathClaims(socketPath, controlPath, pathCleanups, handover);
  let control: Control | undefined;
  const opening = new RetriedSteps(
    [
      ...claims.socket,
      // Before the control socket, so that whoever gets an answer there can use the devices.
      async () => parts.server.acceptFrom(await openSocket(socketPath, pathCleanups, handover)),
      ...claims.control,
      async () => {
        control = await openControl(options, parts);
        hardening?.lockNewCode();
      },
    ],
    (cause) => {
      const message = `the daemon has the devices, but cannot open its sockets, and keeps trying: ${cause}`;
      // Raised afresh, so that each new cause is logged.
      conditions.clear('socket');
      conditions.raise({ kind: 'socket', status: 'problem', message });
      status.starting(message);
    },
  );
  await opening.start();
  void replacing.then(async () => {
    const isAbandoned = takeover === 'recovery' && (wasClearedAway || (await isMissing(socketPath)));
    if (isAbandoned && parts.kernel.clients().length === 0 && !settings.listen) options.onAbandoned();
  });
  await parts.tcp.start(true);
  cleanups.add(() => control?.close());
  addLastCleanups(options, parts);
  cleanups.add(() => opening.cancel());
  return { parts, control: () => control, opening };
}

export async function startDaemon(options: StartOptions): Promise<Daemon> {
  const { settings, output, status } = options;
  const { socketPath } = settings;
  const { parts, control, opening } = await (takeover ? startAsSuccessor : startAfresh)(options);
  const { kernel, exports, supervisor, recovery, file } = parts;
  parts.remoteStores.watch();
  try {
    if (await undoKilledStartGuard())
      output.logger.warn('put vm.min_free_kbytes back, which a recovery had raised');
  } catch (error) {
    output.logger.warn(`cannot put vm.min_free_kbytes back after a recovery: ${messageOf(error)}`);
  }
  const findClients = (): KernelClient[] =>
    findKernelClients(socketPath, kernel.clients(), exports, supervisor.freedSlots.report());
  const sayReady = (): void => {
    supervisor.conditions.clear('socket');
    output.logger.info(`uzram ${version} is ready on ${socketPath}`);
    status.ready(`Serving on ${socketPath}`);
  };
  return {
    isUnswappable: file?.isUnswappable ?? false,
    announce() {
      if (opening?.failure === undefined) return sayReady();
      // Otherwise systemd would stop a daemon that serves the kernel, once its start had timed out.
      status.ready(`Cannot open its sockets: ${opening.failure}`);
      opening.onLateSuccess = sayReady;
    },
    clients: () => kernel.clients(),
    findKernelClients: findClients,
    syncKept: (exportName) => supervisor.keptDisks.settle(exportName),
    disconnectKernel: () => kernel.disconnect(ownOf(findClients())),
    async windDown() {
      control()?.stopRestoring();
      await recovery?.recordStop();
    },
  };
}
