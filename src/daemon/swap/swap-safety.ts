import { ControlClient } from '../../control/client.js';
import type { DaemonDescription } from '../description.js';
import { inspectHardening, type StepFinding } from '../hardening/inspect.js';
import { findControlPath, findControlSocketPath } from '../paths.js';

const describe = ({ goal, risk, remedy }: StepFinding): string =>
  `the daemon could not ${goal}, so ${risk}: ${remedy}`;

/** `refuseUnsafeSwap` for a daemon that has described itself. */
export function judgeSwapSafety(daemon: DaemonDescription, allowUnsafe: boolean, root = '/'): string[] {
  const lacking = inspectHardening(daemon.pid, root).filter(({ inEffect }) => !inEffect);
  const unhardened = [
    'the daemon runs with --no-harden, so swap on it would hang the host: restart it without',
  ];
  const dangers = daemon.harden ? lacking.filter(({ isVital }) => isVital).map(describe) : unhardened;
  if (dangers.length === 0 || allowUnsafe || daemon.allowUnsafeSwap) {
    return daemon.harden ? lacking.map(describe) : unhardened;
  }
  throw new Error(
    `${dangers.join('; and ')}. To swap at that risk, pass --allow-unsafe-swap or set allow-unsafe-swap = yes`,
  );
}

/**
 * Throws, with the cause and its cure, if the daemon lacks a step without which the host hangs, unless the caller
 * or the daemon's own settings allow that. Returns a warning for each step that it lacks.
 */
export async function refuseUnsafeSwap(socketPath: string, allowUnsafe: boolean): Promise<string[]> {
  const client = new ControlClient(findControlSocketPath(findControlPath(socketPath)));
  return judgeSwapSafety((await client.snapshot<DaemonDescription>()).daemon, allowUnsafe);
}
