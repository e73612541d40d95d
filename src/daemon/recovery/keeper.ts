import { closeSync, openSync, writeSync } from 'node:fs';
import { Socket } from 'node:net';
import type { Settings } from '../../config/settings.js';
import { systemClock } from '../../linux/clock.js';
import { messageOf } from '../../linux/errno.js';
import { reap, spawnWithoutForking } from '../../linux/exec.js';
import { socketPair } from '../../linux/socket.js';
import type { Conditions } from '../../supervisor/health/conditions.js';
import type { HandoverSocket } from './handover-socket.js';
import { KEEPER_WORDS, keeperEnvironment } from './keeper-script.js';
import { parentKeeperPid, SuccessorFd, takeover } from './program.js';

/** A daemon that crashes sooner than this after a recovery still counts against the first crash's time limit. */
const PROBATION_MS = 10_000;
const PARENT_CHECK_MS = 250;
const RETRY_MS = 1000;

const JOB = 'the keeper, which acts if the daemon is killed';

interface Shell {
  readonly pid: number;
  readonly lifeline: number;
  readonly ended: Promise<unknown>;
}

export function signalParentKeeper(signal: NodeJS.Signals): void {
  if (process.ppid === parentKeeperPid) process.kill(process.ppid, signal);
}

/**
 * Looks after the shell that outlives this daemon. It holds the hand-over socket, and starts the next daemon. Without a hand-over socket it
 * only makes the kernel's requests fail. It inherits the daemon's hardening and cgroup on purpose.
 */
export class Keeper {
  private shell: Shell | undefined;
  private starting: Promise<void> | undefined;
  private hasInheritedOne = takeover !== undefined;
  private hasLostOne = false;
  private isDismissed = false;

  constructor(
    private readonly settings: Settings,
    private readonly handover: HandoverSocket | undefined,
    private readonly conditions: Conditions,
  ) {}

  get pid(): number | undefined {
    return this.shell?.pid ?? (process.ppid === parentKeeperPid ? parentKeeperPid : undefined);
  }

  /** The keeper takes the daemon for alive while any process has this open. */
  get lifeline(): number | undefined {
    return this.shell?.lifeline;
  }

  /** Starts this daemon's own keeper, unless it has one, and lets go of the one that it inherited. Never rejects. */
  async start(): Promise<void> {
    if (this.shell || this.isDismissed || !(this.handover || process.geteuid?.() === 0)) return;
    await (this.starting ??= this.replace().finally(() => (this.starting = undefined)));
  }

  /** For a successor that serves. Resolves when it has a keeper of its own, which after a recovery takes a while. */
  async replaceInherited(): Promise<void> {
    signalParentKeeper('SIGUSR1');
    const endMs = systemClock.nowMs() + PROBATION_MS;
    while (process.ppid === parentKeeperPid && systemClock.nowMs() < endMs) {
      await systemClock.pause(PARENT_CHECK_MS);
    }
    await this.start();
  }

  /** For a daemon that stops. */
  async dismiss(): Promise<void> {
    this.isDismissed = true;
    await this.starting;
    this.dismissInherited();
    if (!this.shell) return;
    process.kill(this.shell.pid, 'SIGKILL');
    await this.shell.ended;
  }

  private async replace(): Promise<void> {
    try {
      this.shell = await this.spawn();
      this.dismissInherited();
      this.conditions.clear('sentinel');
      const message = `${JOB}, had ended: started another`;
      if (this.hasLostOne) this.conditions.raise({ kind: 'sentinel', status: 'repaired', message });
    } catch (error) {
      const message = `cannot start ${JOB}: ${messageOf(error)}`;
      this.conditions.raise({ kind: 'sentinel', status: 'warning', message });
      systemClock.after(RETRY_MS, () => void this.start());
    }
  }

  private async spawn(): Promise<Shell> {
    const { handover, settings } = this;
    const environment = keeperEnvironment(settings.socketPath, handover && settings.recoveryTimeoutSeconds);
    const [lifeline, input] = socketPair();
    const socket = new Socket({ fd: lifeline, readable: true }).on('error', () => {}).unref();
    const closed = new Promise((resolve) => socket.resume().once('close', resolve));
    const nowhere = openSync('/dev/null', 'r+');
    const startedAtMs = systemClock.nowMs();
    try {
      const fds = handover ? [input, 1, 2, handover.fd] : [input, nowhere, nowhere];
      const pid = await spawnWithoutForking(KEEPER_WORDS, environment, fds);
      const ended = closed.then(() => {
        this.shell = undefined;
        this.hasLostOne = true;
        systemClock.after(Math.max(0, startedAtMs + RETRY_MS - systemClock.nowMs()), () => void this.start());
        return reap(pid);
      });
      return { pid, lifeline, ended };
    } finally {
      for (const fd of [input, nowhere]) closeSync(fd);
    }
  }

  private dismissInherited(): void {
    if (!this.hasInheritedOne) return;
    this.hasInheritedOne = false;
    if (takeover !== 'reload') return signalParentKeeper('SIGKILL');
    try {
      writeSync(SuccessorFd.lifeline, '\n');
    } catch {
      // It has ended already.
    }
    closeSync(SuccessorFd.lifeline);
  }
}
