import { errnoCodeOf, messageOf } from '../linux/errno.js';
import { restartProcess } from '../linux/exec.js';
import { listKernelFolder, readKernelFile, writeKernelFile } from '../linux/kernel-files.js';
import { isIoFlusher, SchedulingPolicy, setIoFlusher, setSchedulingPolicy } from '../linux/scheduling.js';
import { isKeptOutOfSwap, joinGroupWithoutSwap, rememberGroup } from './hardening/cgroup.js';
import { lockFileMappings } from './hardening/code-lock.js';
import { describeStep, type StepName } from './hardening/steps.js';

/** Holds the process ID once the process has restarted, so that a child never takes it for its own. */
const RESTARTED_VARIABLE = 'UZRAM_RESTARTED_PID';
const OOM_ADJUSTMENT_PATH = '/proc/self/oom_score_adj';

/** The lowest: what we need is the page allocator's reserve for real-time tasks, not to come before them. */
const REAL_TIME_PRIORITY = 1;

/** A young heap that grows, or four compilers at once, would take megabytes of that reserve in one go. */
const NODE_OPTIONS = ['--max-semi-space-size=2', '--v8-pool-size=1'];

export interface Hardening {
  /** Locks the libraries that have been loaded since. Never throws. */
  lockNewCode(): void;
  /** For each step that succeeded and that others can undo, a way to take it again. */
  readonly repairs: Partial<Record<StepName, () => void | Promise<void>>>;
}

function setPolicyOfAllThreads(policy: SchedulingPolicy, priority: number): void {
  setSchedulingPolicy(0, policy, priority);
  for (const threadId of listKernelFolder('/proc/self/task')) {
    try {
      setSchedulingPolicy(Number(threadId), policy, priority);
    } catch (error) {
      if (errnoCodeOf(error) !== 'ESRCH') throw error;
    }
  }
}

/**
 * Makes the process fit to serve the host's swap; docs/swap-safety.md gives the reason for each step.
 * A step that fails gives one warning, and the others go ahead.
 *
 * Call it before anything is opened, printed or started, for it starts the program again, once, under the same
 * process ID. That is the only way to make I/O flushers of the threads that Node starts before our code runs,
 * and to charge all of our memory to the new cgroup.
 */
export function harden(warn: (message: string) => void): Hardening {
  const failures = new Map<StepName, unknown>();
  const attempt = (step: StepName, action: () => void): boolean => {
    try {
      action();
      return true;
    } catch (error) {
      failures.set(step, error);
      return false;
    }
  };

  const moved = !isKeptOutOfSwap(process.pid) && attempt('noSwap', joinGroupWithoutSwap);
  const marked = !isIoFlusher() && attempt('ioFlusher', () => setIoFlusher(true));
  if ((moved || marked) && process.env[RESTARTED_VARIABLE] !== String(process.pid)) {
    attempt('ioFlusher', () =>
      restartProcess(NODE_OPTIONS, { ...process.env, [RESTARTED_VARIABLE]: String(process.pid) }),
    );
  }
  const repairs: Hardening['repairs'] = failures.has('noSwap') ? {} : { noSwap: rememberGroup() };
  const repeatable = [
    ['realTime', () => setPolicyOfAllThreads(SchedulingPolicy.roundRobin, REAL_TIME_PRIORITY)],
    ['oomImmunity', () => writeKernelFile(OOM_ADJUSTMENT_PATH, -1000)],
  ] as const;
  for (const [step, action] of repeatable) if (attempt(step, action)) repairs[step] = action;
  attempt('lockedCode', lockFileMappings);

  const report = (step: StepName): void => {
    const { goal, risk, remedy } = describeStep(step);
    const error = failures.get(step);
    const cause = errnoCodeOf(error) ?? messageOf(error);
    warn(
      `cannot ${goal} (${cause}), so as swap ${risk}: ${remedy}; or pass --no-harden if this is not for swap`,
    );
  };
  for (const step of failures.keys()) report(step);
  return {
    repairs,
    lockNewCode() {
      if (!failures.has('lockedCode') && !attempt('lockedCode', lockFileMappings)) report('lockedCode');
    },
  };
}

/**
 * Sheds what a process inherits from the daemon or its unit. swapoff reads all of swap into memory: it must not
 * do that from the daemon's reserve, and the OOM killer must be free to stop it.
 */
export function shedHardening(): void {
  if (isIoFlusher()) setIoFlusher(false);
  setPolicyOfAllThreads(SchedulingPolicy.normal, 0);
  if (readKernelFile(OOM_ADJUSTMENT_PATH) === '-1000') writeKernelFile(OOM_ADJUSTMENT_PATH, 0);
}
