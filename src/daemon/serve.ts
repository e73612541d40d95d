import { systemClock } from '../linux/clock.js';
import { messageOf } from '../linux/errno.js';
import { exitImmediately } from '../linux/own-process.js';
import { Cleanups } from './cleanups.js';
import type { Settings } from './config/settings.js';
import type { Hardening } from './hardening.js';
import type { DaemonLog } from './log/daemon-log.js';
import { guardProcess } from './process-guards.js';
import { waitForBackingDevices } from './service/backing-wait.js';
import { ServiceStatus } from './service-status.js';
import { disconnect, hostReleaseSteps } from './shutdown/release-steps.js';
import { ReleaseWait } from './shutdown/release-wait.js';
import { startDaemon, type Daemon } from './start-daemon.js';

export interface ServeOptions {
  readonly settings: Settings;
  readonly output: DaemonLog;
  readonly hardening: Hardening | undefined;
  /** For the person who started the daemon, once it is ready. */
  readonly advice: string;
}

/** The daemon's whole life. It ends the process, unless start-up fails: then it cleans up and throws. */
export async function serve({ settings, output, hardening, advice }: ServeOptions): Promise<never> {
  const log = output.logger;
  const status = new ServiceStatus();
  const cleanups = new Cleanups();
  const cleanUp = (): Promise<void> =>
    cleanups.run((error) => log.error(`while stopping: ${messageOf(error)}`));
  let daemon: Daemon | undefined;
  const findClients: Daemon['findKernelClients'] = () => daemon?.findKernelClients() ?? [];
  const steps = hostReleaseSteps(settings.socketPath);
  const releaseWait = new ReleaseWait({ findClients, steps, status, log, clock: systemClock });
  const stopSignal = new Promise<string>((resolve) => {
    const onStop = (signal: string): void => {
      resolve(signal);
      releaseWait.hurry();
    };
    guardProcess(log, { onStop, isKernelClientAttached: () => findClients().length > 0 });
  });

  const stopAndExit = async (): Promise<never> => {
    await cleanUp();
    log.info('stopped');
    // A normal exit waits for the thread that a stuck reader holds.
    if (!(await output.flush())) exitImmediately(0);
    process.exit(0);
  };

  const devicesOrSignal = status.supervised
    ? await Promise.race([
        stopSignal,
        waitForBackingDevices(settings.devices, { log, status, clock: systemClock }),
      ])
    : settings.devices;
  if (typeof devicesOrSignal === 'string') {
    log.info(`stopping on ${devicesOrSignal}`);
    return stopAndExit();
  }
  try {
    daemon = await startDaemon({
      settings: { ...settings, devices: devicesOrSignal },
      log,
      cleanups,
      hardening,
    });
  } catch (error) {
    await cleanUp();
    await output.flush();
    throw error;
  }
  status.ready(`Serving on ${settings.socketPath}`);
  await output.advise(advice);

  log.info(`stopping on ${await stopSignal}`);
  daemon.windDown();
  await releaseWait.run();
  status.stopping('Stopping');
  cleanups.add(() => disconnect(findClients()));
  return stopAndExit();
}
