import { findBootCure } from './cgroup.js';

export type StepName = 'realTime' | 'ioFlusher' | 'noSwap' | 'oomImmunity' | 'lockedCode';

export interface StepDescription {
  /** Follows "cannot". */
  readonly goal: string;
  /** What can happen without it, once the device is swap. */
  readonly risk: string;
  readonly remedy: string;
  /** The host was seen to hang with this step alone left out. */
  readonly isVital?: true;
}

const STEPS: Readonly<Record<StepName, StepDescription>> = {
  realTime: {
    goal: 'use real-time scheduling',
    risk: 'the host can hang when memory runs out',
    remedy: 'run as root or with CAP_SYS_NICE, in a cgroup that may use real-time CPU',
    isVital: true,
  },
  ioFlusher: {
    goal: 'mark the daemon as an I/O flusher',
    risk: 'it can wait for its own device when memory runs out',
    remedy: 'run as root or with CAP_SYS_RESOURCE, on Linux 5.6 or later',
  },
  noSwap: {
    goal: "keep the daemon's own memory out of swap",
    risk: 'it can be swapped out to itself, which hangs the host',
    remedy: 'run as root on a host with cgroup v2, or in a systemd unit with MemorySwapMax=0',
    isVital: true,
  },
  oomImmunity: {
    goal: 'exempt the daemon from the OOM killer',
    risk: 'it can be killed with all that it holds',
    remedy: 'run as root or with CAP_SYS_RESOURCE',
  },
  lockedCode: {
    goal: "lock the daemon's code in memory",
    risk: 'it can stall while its code is read back from disk',
    remedy: 'run as root or with CAP_IPC_LOCK, or set `ulimit -l unlimited`',
  },
};

/** With the remedy that fits this host. */
export function describeStep(step: StepName, root = '/'): StepDescription {
  return { ...STEPS[step], remedy: (step === 'noSwap' && findBootCure(root)) || STEPS[step].remedy };
}
