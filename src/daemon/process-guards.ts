import type { Logger } from 'pino';
import { messageOf } from '../linux/errno.js';
import { allowBackgroundWrites, disableCoreDumps } from '../linux/own-process.js';

const STOP_SIGNALS = ['SIGTERM', 'SIGINT', 'SIGQUIT'] as const;

/** Each would end or pause the process by default, except SIGUSR1, which would open Node's inspector. */
const IGNORED_SIGNALS = ['SIGHUP', 'SIGUSR1', 'SIGUSR2', 'SIGALRM', 'SIGIO', 'SIGPWR', 'SIGTTIN'] as const;

export interface SignalHandlers {
  onStop(signal: string): void;
  /** Whether a pause could hang the host. */
  isKernelClientAttached(): boolean;
}

/** The process holds other programs' memory, so nothing but a request to stop may end it, or dump it. */
export function guardProcess(log: Logger, handlers: SignalHandlers): void {
  process.on('uncaughtException', (error) => {
    log.error({ err: error }, `unexpected error, carrying on: ${messageOf(error)}`);
  });
  // Node's own listener would write to stderr on this thread.
  process.removeAllListeners('warning');
  process.on('warning', (warning) => log.warn(`${warning.name}: ${warning.message}`));

  for (const signal of STOP_SIGNALS) process.on(signal, () => handlers.onStop(signal));
  for (const signal of IGNORED_SIGNALS) process.on(signal, () => log.info(`ignored ${signal}`));
  allowBackgroundWrites();
  process.on('SIGTSTP', () => {
    if (!handlers.isKernelClientAttached()) process.kill(process.pid, 'SIGSTOP');
    else
      log.warn('ignored SIGTSTP (Ctrl-Z): the kernel has a device attached, and a pause could hang the host');
  });

  try {
    disableCoreDumps();
  } catch (error) {
    log.warn(`cannot keep memory out of core dumps: ${messageOf(error)}`);
  }
}
