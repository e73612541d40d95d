import { statSync } from 'node:fs';
import type { Flags } from '../../daemon/config/given-values.js';
import { loadSettings, type Settings } from '../../daemon/config/settings.js';
import { harden, type Hardening } from '../../daemon/hardening.js';
import { keepYoungHeapSmall } from '../../device/threads/young-heap.js';
import { asUsageError, exitIfReaderLeft } from '../errors.js';
import { describeNextSteps } from './next-steps.js';

async function checkSettings(settings: Settings): Promise<void> {
  const daemon = await import('../../daemon/start-daemon.js');
  await asUsageError(() => daemon.checkSettings(settings));
}

export async function runCheck(flags: Flags): Promise<void> {
  const settings = await asUsageError(() => loadSettings(flags));
  await checkSettings(settings);
  const { formatSettings } = await import('../../daemon/config/format-settings.js');
  for (const warning of settings.warnings) console.error(`uzram: warning: ${warning}`);
  process.stdout.on('error', exitIfReaderLeft).write(formatSettings(settings));
}

/** Hardening starts the program again, which would find a pipe empty and take that for no settings. */
function refusePipes({ files }: Settings): void {
  const pipe = files.find((path) => statSync(path).isFIFO() || statSync(path).isSocket());
  if (pipe !== undefined)
    throw new Error(`${pipe}: a hardened daemon reads its configuration twice: give a file`);
}

export async function runServe(flags: Flags): Promise<void> {
  keepYoungHeapSmall();
  const settings = await asUsageError(() => loadSettings(flags));
  const earlyWarnings = [...settings.warnings];
  let warn = (message: string): void => void earlyWarnings.push(message);
  let hardening: Hardening | undefined;
  // Before the bulk of the code is loaded, which would otherwise be loaded twice.
  if (settings.harden) {
    await asUsageError(() => refusePipes(settings));
    hardening = harden((message) => warn(message));
  }

  const [{ DaemonLog }, { serve }] = await Promise.all([
    import('../../daemon/log/daemon-log.js'),
    import('../../daemon/serve.js'),
  ]);
  await checkSettings(settings);
  const output = new DaemonLog(settings.logLevel);
  warn = (message) => output.logger.warn(message);
  earlyWarnings.forEach(warn);
  await serve({ settings, output, hardening, advice: describeNextSteps(settings) });
}
