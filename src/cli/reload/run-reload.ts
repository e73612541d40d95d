import { findChanges } from '../../config/format-settings.js';
import { SYSTEM_CONFIG_PATH } from '../../config/paths.js';
import { loadSettings, type Settings } from '../../config/settings.js';
import type { Origin } from '../../daemon/description.js';
import { findAttachments } from '../../host/attachments.js';
import { shedHardening } from '../../host/hardening-steps.js';
import { recordedSocket } from '../../host/service-folder.js';
import { EXTEND_EVERY_MS, ServiceStatus } from '../../host/service-status.js';
import { messageOf } from '../../linux/errno.js';
import { tryLockFile } from '../../linux/files.js';
import { prepareMove } from '../../setup/reload/move-swap.js';
import { type Plan, planReload, type Step } from '../../setup/reload/plan.js';
import { runStep } from '../../setup/reload/run-step.js';
import { askApplied, type Target } from '../../setup/reload/target.js';
import { putToUse, waitForSwapOff } from '../../setup/reload/uses.js';
import { findMissing } from '../../setup/service/activate.js';
import { updateUnits } from '../../setup/service/start-units.js';
import { isUnknownCall } from '../../setup/tools.js';
import { type ConnectionOptions, connectToDaemon } from '../connect.js';
import { asUsageError, CommandError, EXIT_USAGE } from '../errors.js';
import { describePending, describeStep, listChanges, subjectOf } from './describe-plan.js';
import { askOrigin, handOver } from './hand-over.js';
import { whyNotReadable } from './read-again.js';
import { Reporter } from './reporter.js';

export interface ReloadOptions extends ConnectionOptions {
  readonly dryRun?: boolean;
  readonly keepSettings?: boolean;
  readonly erase?: string;
}

class Reload {
  /** The devices, or the daemon, that a step has failed for. */
  private readonly failed = new Set<string>();

  constructor(
    private readonly origin: Origin,
    private readonly target: Target,
    private readonly reporter: Reporter,
    private readonly erase: string | undefined,
  ) {}

  /** A mistake in the file is no reason to fail this, which applies nothing from it. */
  async keepSettings(): Promise<void> {
    const { origin, reporter } = this;
    await this.moveToInstalledVersion();
    const configured = await this.readConfiguration().catch((error: unknown) =>
      reporter.complain(`warning: a restart would fail: ${messageOf(error)}`),
    );
    if (!configured) return;
    await this.bringBack(configured, (sentence) => reporter.complain(`warning: ${sentence}`));
    const changes = findChanges(origin.settings, configured);
    if (changes.length > 0)
      reporter.say(listChanges('These edits are pending, for `uzram reload`:', changes));
  }

  async showPlan(): Promise<void> {
    const { origin, target, reporter } = this;
    if (this.erase === undefined) reporter.say('Would hand the devices to a daemon of the installed version');
    const configured = await this.readConfiguration();
    if (!configured) return;
    const { steps, pending } = await this.plan(configured);
    for (const step of steps) {
      reporter.say(describeStep(step, true));
      if (step.kind === 'moveSwap') await this.attempt(step, () => prepareMove(target, step, configured));
    }
    const names = steps.map(subjectOf);
    for (const name of await this.findMissing(configured))
      if (!names.includes(name)) reporter.say(`Would bring ${name} back, which is not in use as configured`);
    for (const each of pending) reporter.say(describePending(each, origin));
    this.refuseFailures('would not be applied');
  }

  async apply(): Promise<void> {
    const { origin, target, reporter } = this;
    // First, so that no mistake in the file keeps a daemon on its old version.
    await this.moveToInstalledVersion();
    const configured = await this.readConfiguration();
    if (!configured) return;
    let { steps, pending } = await this.plan(configured);
    if (steps.length > 0) {
      await this.recordFiles(configured);
      // A swapoff must be the OOM killer's first choice, and must not spend the daemon's reserve.
      if (process.geteuid?.() === 0) shedHardening();
      if (await waitForSwapOff(target)) ({ steps, pending } = await this.plan(configured));
    }
    for (const step of steps) await this.run(step, configured);
    // A new section may want the writeback device or the mount point of one that has only now gone.
    if (steps.some((step) => step.kind === 'remove' && !this.failed.has(subjectOf(step)))) {
      for (const step of steps.filter(({ kind }) => kind === 'add'))
        if (this.failed.delete(subjectOf(step))) await this.run(step, configured);
    }
    if (target.isService && steps.length > 0) await updateUnits(await askApplied(target));
    await this.bringBack(configured, reporter.complain);
    for (const each of pending) reporter.say(describePending(each, origin));
    this.refuseFailures('have not been applied');
  }

  private async moveToInstalledVersion(): Promise<void> {
    const { version, pid } = await handOver(this.target.daemon, this.origin);
    this.reporter.say(`uzram ${version} has taken over, as process ${pid}`);
  }

  /** Undefined if it cannot be known. It finds every mistake that `serve --check` would, before anything changes. */
  private async readConfiguration(): Promise<Settings | undefined> {
    const { origin, reporter } = this;
    const obstacle = whyNotReadable(origin);
    if (obstacle !== undefined) {
      if (origin.settings.files.some((path) => path !== '/dev/null'))
        reporter.complain(`warning: the configuration is not read again, since ${obstacle}`);
      return undefined;
    }
    return asUsageError(async () => {
      process.chdir(origin.directory ?? '/');
      const configured = loadSettings(origin.flags);
      if (findChanges(origin.settings, configured).length === 0) return configured;
      await (await import('../../daemon/start-daemon.js')).checkSettings(configured);
      for (const warning of configured.warnings) reporter.complain(`warning: ${warning}`);
      return configured;
    });
  }

  /** It also shows that the daemon can apply edits, before any step has begun. */
  private async recordFiles({ files }: Settings): Promise<void> {
    await this.target.daemon
      .call('configureDaemon', { settings: { files }, keys: [] })
      .catch((error: unknown) => {
        if (!isUnknownCall(error)) throw error;
        throw new Error(
          'the daemon runs from an installation of an earlier release, which cannot apply edits: upgrade that one',
        );
      });
  }

  private async plan(configured: Settings): Promise<Plan> {
    const { target, erase } = this;
    const applied = await askApplied(target);
    const { devices } = await target.daemon.snapshot();
    const attachments = findAttachments(target.socketPath);
    const situation = { applied, configured, devices, attachments, isActivated: target.isActivated };
    if (erase === undefined) return planReload(situation);
    if (planReload(situation).pending.some(({ name }) => name === erase))
      return planReload({ ...situation, erase });
    throw new CommandError(`no pending edit needs ${erase} erased, so it is left as it is`, EXIT_USAGE);
  }

  private async run(step: Step, configured: Settings): Promise<void> {
    this.reporter.say(describeStep(step, false));
    await this.attempt(step, () => runStep(this.target, step, configured));
  }

  /** Each step fails alone. */
  private async attempt(step: Step, work: () => Promise<unknown>): Promise<void> {
    await work().catch((error: unknown) => {
      this.failed.add(subjectOf(step));
      this.reporter.complain(`cannot change ${subjectOf(step)}: ${messageOf(error)}`);
    });
  }

  /** The devices whose swap or mount has gone, and is still configured. */
  private async findMissing(configured: Settings): Promise<string[]> {
    const { target, erase } = this;
    if (!target.isActivated || erase !== undefined) return [];
    const { devices } = await target.daemon.snapshot();
    const known = [devices, configured.devices.filter(({ use }) => use)];
    return findMissing(await askApplied(target))
      .map(({ name }) => name)
      .filter((missing) => known.every((list) => list.some(({ name }) => name === missing)));
  }

  private async bringBack(configured: Settings, complain: (sentence: string) => void): Promise<void> {
    for (const name of await this.findMissing(configured)) {
      try {
        await putToUse(this.target, name);
        this.reporter.say(`${name} was not in use as configured: brought it back`);
      } catch (error) {
        this.failed.add(name);
        complain(`cannot bring ${name} back: ${messageOf(error)}`);
      }
    }
  }

  private refuseFailures(outcome: string): void {
    if (this.failed.size > 0) throw new Error(`the settings of ${[...this.failed].join(' and ')} ${outcome}`);
  }
}

/** Two at once would each act on a plan that the other has outdated. The lock ends with its process. */
async function withReloadLock(socketPath: string, work: () => Promise<void>): Promise<void> {
  const lock = await tryLockFile(`${socketPath}.reloading`);
  if (!lock) throw new Error('another reload is under way');
  await work().finally(() => lock.release());
}

export async function runReload(options: ReloadOptions): Promise<void> {
  const daemon = await connectToDaemon(options);
  const origin = await askOrigin(daemon);
  const { socketPath } = origin.settings;
  const isActivated = recordedSocket(origin.flags['--config'] ?? SYSTEM_CONFIG_PATH) === socketPath;
  const reporter = new Reporter();
  const { say, onProgress } = reporter;
  const isService = isActivated && origin.isService;
  const target = {
    daemon,
    socketPath,
    isActivated,
    isService,
    say,
    onProgress,
    handOver: () => handOver(daemon, origin),
  };
  const reload = new Reload(origin, target, reporter, options.erase?.toLowerCase());
  if (options.dryRun) return reload.showPlan();
  if (options.keepSettings) return reload.keepSettings();

  // Under `systemctl reload`, moving swap may take longer than the unit's time limit.
  const status = new ServiceStatus();
  setInterval(() => status.extendTimeout(), EXTEND_EVERY_MS).unref();
  await withReloadLock(socketPath, () => reload.apply()).finally(() => reporter.endProgress());
}
