import { existsSync, readlinkSync } from 'node:fs';
import { readFile } from 'node:fs/promises';
import { constants } from 'node:os';
import { setTimeout as sleep } from 'node:timers/promises';
import type { FuseRequest } from '../../linux/fuse-protocol.js';

const SIGNAL_POLL_MS = 50;
const OWNER_ID = process.geteuid?.();

// Signals that programs get in the normal run of things. A shell gets SIGCHLD whenever a background job ends.
const ROUTINE_SIGNALS = [
  ...(['SIGCHLD', 'SIGWINCH', 'SIGURG', 'SIGIO', 'SIGPROF', 'SIGVTALRM'] as const),
  ...(['SIGCONT', 'SIGSTOP', 'SIGTSTP', 'SIGTTIN', 'SIGTTOU'] as const),
].reduce((mask, name) => mask | (1n << BigInt(constants.signals[name] - 1)), 0n);

export function isFromOwner({ userId }: FuseRequest): boolean {
  return userId === OWNER_ID;
}

/** Undefined where the kernel will not say. */
export function workingDirectoryOf(threadId: number): string | undefined {
  try {
    const directory = readlinkSync(`/proc/${threadId}/cwd`);
    return directory.startsWith('/') && !directory.endsWith(' (deleted)') ? directory : undefined;
  } catch {
    return undefined;
  }
}

export function isOwnThread(threadId: number): boolean {
  return existsSync(`/proc/self/task/${threadId}`);
}

async function wantsToStop(threadId: number): Promise<boolean> {
  try {
    const status = await readFile(`/proc/${threadId}/status`, 'utf8');
    const mask = (name: string): bigint =>
      BigInt(`0x${new RegExp(`^${name}:\\s*(\\w+)`, 'm').exec(status)?.[1]}`);
    return ((mask('SigPnd') | mask('ShdPnd')) & ~mask('SigBlk') & ~ROUTINE_SIGNALS) !== 0n;
  } catch {
    return true;
  }
}

/**
 * Aborts `work` when an interrupted caller has a signal such as Ctrl-C's. The kernel reports only the first signal,
 * whatever it is, so after a routine one this keeps looking until `work` is aborted for any reason.
 */
export async function stopWithCaller(threadId: number, work: AbortController): Promise<void> {
  while (!work.signal.aborted && !(await wantsToStop(threadId))) await sleep(SIGNAL_POLL_MS);
  work.abort();
}
