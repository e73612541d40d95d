import { join } from 'node:path';
import { listKernelFolder, readKernelFile, sizeField } from '../../linux/kernel-files.js';
import { isKeptOutOfSwap } from './cgroup.js';
import { describeStep, type StepDescription, type StepName } from './steps.js';

export interface StepFinding extends StepDescription {
  readonly step: StepName;
  readonly inEffect: boolean;
  /** What was seen: `3 of 11 threads`. */
  readonly detail: string;
}

// Fields of /proc/PID/task/TID/stat, counted from the one after the name.
const FLAGS_FIELD = 6;
const POLICY_FIELD = 38;
const PF_MEMALLOC_NOIO = 0x80000;
const REAL_TIME_POLICIES = ['1', '2'];

/** Less than any Node's code, and more than the usual RLIMIT_MEMLOCK lets a refused attempt lock. */
const MIN_LOCKED_BYTES = 16 * 1024 * 1024;

/** What the kernel says of each hardening step, for a running process and all its threads. Changes nothing. */
export function inspectHardening(pid: number, root = '/'): StepFinding[] {
  const folder = join(root, 'proc', String(pid));
  const threads = listKernelFolder(join(folder, 'task')).flatMap((threadId) => {
    const stat = readKernelFile(join(folder, 'task', threadId, 'stat'));
    return stat === undefined ? [] : [stat.slice(stat.lastIndexOf(')') + 2).split(' ')];
  });
  const finding = (step: StepName, inEffect: boolean, detail: string): StepFinding => ({
    step,
    inEffect,
    detail,
    ...describeStep(step, root),
  });
  const perThread = (step: StepName, holds: (fields: string[]) => boolean): StepFinding => {
    const count = threads.filter(holds).length;
    return finding(step, count > 0 && count === threads.length, `${count} of ${threads.length} threads`);
  };
  const noSwap = isKeptOutOfSwap(pid, root);
  const oomAdjustment = readKernelFile(join(folder, 'oom_score_adj')) ?? 'unknown';
  const lockedBytes = sizeField(readKernelFile(join(folder, 'status')), 'VmLck');
  return [
    perThread('realTime', (fields) => REAL_TIME_POLICIES.includes(fields[POLICY_FIELD])),
    perThread('ioFlusher', (fields) => (Number(fields[FLAGS_FIELD]) & PF_MEMALLOC_NOIO) !== 0),
    finding('noSwap', noSwap, noSwap ? 'memory.swap.max is 0' : 'its cgroup may swap'),
    finding('oomImmunity', oomAdjustment === '-1000', `oom_score_adj is ${oomAdjustment}`),
    finding(
      'lockedCode',
      lockedBytes >= MIN_LOCKED_BYTES,
      lockedBytes > 0 ? 'mappings locked' : 'none locked',
    ),
  ];
}
