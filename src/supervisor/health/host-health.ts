import { readFile } from 'node:fs/promises';
import { basename, join } from 'node:path';
import type { AttachmentRecord } from '../../host/attachments.js';
import { driverOf } from '../../host/drivers.js';
import { type Hardening, inspectHardening, type StepFinding } from '../../host/hardening-steps.js';
import { describeUse, listKernelDevices, setQueueInChild } from '../../host/kernel-devices.js';
import { growMinFree, minFreeBytes, raiseMinFree } from '../../host/sysctls.js';
import { messageOf } from '../../linux/errno.js';
import { readKernelFile, sizeField } from '../../linux/kernel-files.js';
import { isIoFlusher } from '../../linux/threads.js';
import type { Reserve } from '../guard/reserve.js';
import type { SwapTracker, SwapUse } from '../swap/swap-tracker.js';
import type { Conditions } from './conditions.js';

/** The kernel frees no page of a burst while we work through it, so the pool takes that room out of the reserve. */
const MAX_QUEUED_KIB = 4096;

/** Notices what the host has changed under a device that the kernel holds, and puts back what is the daemon's. */
export class HostHealth {
  private readonly queueChecks = new WeakMap<SwapUse, 'running' | 'done'>();
  private isRepairing = false;
  private isRestoringMinFree = false;

  constructor(
    private readonly conditions: Conditions,
    private readonly tracker: SwapTracker,
    private readonly hardening: Hardening | undefined,
    private readonly root = '/',
  ) {}

  private readonly hasNoSwap = (): boolean => this.tracker.uses.length === 0;

  checkConnection(attachment: AttachmentRecord): void {
    const { path, exportName } = attachment;
    const findUse = (): string | undefined => {
      if (this.tracker.isConnected(attachment) || !this.tracker.attachments.includes(attachment))
        return undefined;
      const device = listKernelDevices(this.root).find((candidate) => candidate.path === path);
      return device && describeUse(device);
    };
    const use = findUse();
    if (use === undefined) return;
    const message = `${path} was disconnected from ${exportName} while ${use}, so every read and write of it fails`;
    this.conditions.raise({ kind: 'connection', exportName, status: 'problem', message }, () => !findUse());
  }

  /** The kernel recomputes it when huge pages are switched or memory is plugged, and tuning tools set it. */
  async restoreMinFree(reserve: Pick<Reserve, 'lastingShare' | 'isSpent'>): Promise<void> {
    if (this.hasNoSwap() || this.isRestoringMinFree) return;
    this.isRestoringMinFree = true;
    const foundKiB = minFreeBytes(this.root) / 1024;
    const lowered = `vm.min_free_kbytes was lowered to ${foundKiB}, which takes the daemon's reserve away`;
    try {
      const wasLow = await raiseMinFree();
      if (reserve.lastingShare < 1 && !reserve.isSpent()) await growMinFree(reserve.lastingShare);
      if (!wasLow) return this.conditions.clear('minFree');
      const message = `${lowered}: raised it again to ${minFreeBytes(this.root) / 1024}`;
      this.conditions.raise({ kind: 'minFree', status: 'repaired', message }, this.hasNoSwap);
    } catch (error) {
      const message = `as swap, the daemon can hang the host: ${messageOf(error)}`;
      this.conditions.raise({ kind: 'minFree', status: 'problem', message }, this.hasNoSwap);
    } finally {
      this.isRestoringMinFree = false;
    }
  }

  async restoreHardening(): Promise<void> {
    if (this.isRepairing) return;
    this.isRepairing = true;
    try {
      for (const finding of inspectHardening(process.pid, this.root)) {
        if (!finding.inEffect) await this.repair(finding);
      }
    } finally {
      this.isRepairing = false;
    }
    const swappedKiB = (): number =>
      sizeField(readKernelFile(join(this.root, 'proc/self/status')), 'VmSwap') / 1024;
    if (this.hasNoSwap() || swappedKiB() === 0) return;
    const message = `${swappedKiB()} KiB of the daemon's own memory are in swap, so it can wait for itself and hang the host`;
    this.conditions.raise({ kind: 'swappedOut', status: 'problem', message }, () => swappedKiB() === 0);
  }

  /**
   * Shortens the queue once, as `uzram swapon` would have. A change after that is someone's choice, and a warning.
   * Off the serving thread: whoever changes a queue holds its lock until we have answered every request.
   */
  async checkQueue(use: SwapUse): Promise<void> {
    const { path, exportName } = use.attachment;
    const { queueSettings } = driverOf(path);
    if (!use.isWholeDevice || queueSettings.length === 0) return;
    const fileOf = (name: string): string => join(this.root, 'sys/block', basename(path), 'queue', name);
    const read = async (name: string): Promise<number> =>
      Number(await readFile(fileOf(name), 'utf8').catch(() => 0));
    const readQueuedKiB = async (): Promise<number> =>
      (await read('max_sectors_kb')) * (await read('nr_requests'));
    const isFirst = !this.queueChecks.has(use);
    if (this.queueChecks.get(use) === 'running') return;
    this.queueChecks.set(use, 'running');
    // The queue is frozen meanwhile, so only an I/O flusher is sure not to swap to it.
    if (isFirst && isIoFlusher() && (await readQueuedKiB()) > MAX_QUEUED_KIB) {
      await setQueueInChild(path, queueSettings, this.root).catch(() => undefined);
    }
    const queuedKiB = await readQueuedKiB();
    this.queueChecks.set(use, 'done');
    if (queuedKiB <= MAX_QUEUED_KIB) return this.conditions.clear('queue', exportName);
    const message =
      `max_sectors_kb and nr_requests let ${path} queue ${queuedKiB} KiB, ` +
      "so a burst of swapping can use up the daemon's reserve";
    const isOver = (): boolean => !this.tracker.uses.includes(use);
    this.conditions.raise({ kind: 'queue', exportName, status: 'warning', message }, isOver);
  }

  private async repair(finding: StepFinding): Promise<void> {
    const reapply = this.hardening?.repairs[finding.step];
    if (reapply === undefined) return this.reportMissingStep(finding);
    try {
      await reapply();
    } catch {
      return this.reportMissingStep(finding);
    }
    const message = `something undid the step to ${finding.goal} (${finding.detail}): took it again`;
    const isOver = (): boolean => this.tracker.attachments.length === 0;
    this.conditions.raise({ kind: finding.step, status: 'repaired', message }, isOver);
  }

  private reportMissingStep({ step, goal, detail, risk, remedy }: StepFinding): void {
    if (this.hasNoSwap()) return;
    const cause = this.hardening ? remedy : 'it runs with --no-harden';
    const message = `swap is on, but the daemon cannot ${goal} (${detail}), so ${risk}: ${cause}`;
    const isInEffect = (): boolean =>
      inspectHardening(process.pid, this.root).some((now) => now.step === step && now.inEffect);
    this.conditions.raise({ kind: step, status: 'problem', message }, () => this.hasNoSwap() || isInEffect());
  }
}
