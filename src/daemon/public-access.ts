import { publicSocketPath } from '../config/paths.js';
import type { PublicAccess } from '../control/socket/public-server.js';
import type { DaemonDescription } from './description.js';

/** What every user may know of the daemon. It lists what is allowed, and takes no free text, which may hold a path. */
export function publicDescriptionOf(daemon: DaemonDescription): Partial<DaemonDescription> {
  return {
    pid: daemon.pid,
    version: daemon.version,
    uptimeSeconds: daemon.uptimeSeconds,
    residentBytes: daemon.residentBytes,
    // /proc/net shows everyone where a process listens.
    socketPath: daemon.socketPath,
    controlPath: daemon.controlPath,
    listen: daemon.listen,
    tcp: daemon.tcp && {
      security: daemon.tcp.security,
      allowsPlainSwap: daemon.tcp.allowsPlainSwap,
      failure: daemon.tcp.failure && 'only root sees why',
    },
    controlMode: daemon.controlMode,
    harden: daemon.harden,
    clients: [],
    configuredUses: daemon.configuredUses?.map(({ kind, transport }) => ({ kind, transport })),
    recovery: daemon.recovery && {
      reloads: daemon.recovery.reloads,
      recoveries: daemon.recovery.recoveries,
      secondsSinceRecovery: daemon.recovery.secondsSinceRecovery,
      lostPages: daemon.recovery.lostPages,
    },
    conditions: daemon.conditions?.map(({ kind, exportName, status }) => ({
      kind,
      exportName,
      status,
      message: `on ${exportName ?? 'the daemon'}; only root sees the details`,
    })),
    spill: daemon.spill?.map(({ exportName, path, target, fillerBytes }) => ({
      exportName,
      path,
      target,
      fillerBytes,
    })),
    kept: daemon.kept?.map((report) => ({
      exportName: report.exportName,
      phase: report.phase,
      // As in /proc/mounts.
      directory: report.directory,
      type: report.type,
      options: '',
      failedRequests: report.failedRequests,
      attemptedAtMs: report.attemptedAtMs,
      syncedAtMs: report.syncedAtMs,
      failure: report.failure && 'only root sees why',
    })),
    zswap: daemon.zswap && {
      mode: daemon.zswap.mode,
      isManaged: daemon.zswap.isManaged,
      obstacle: daemon.zswap.obstacle && 'only root sees why',
      canInsist: daemon.zswap.canInsist,
      failure: daemon.zswap.failure && 'only root sees why',
      limitBytes: daemon.zswap.limitBytes,
      demotedBytes: daemon.zswap.demotedBytes,
    },
    freedSlots: daemon.freedSlots?.map((report) => ({
      exportName: report.exportName,
      // As in /proc/swaps.
      path: report.path,
      mode: report.mode,
      reason: report.reason && 'only root sees why',
      freedSlots: report.freedSlots,
      falseMarks: report.falseMarks,
      returningBytes: report.returningBytes,
    })),
  };
}

/**
 * Root's daemon shows its statistics to all who can enter its folder, as the kernel's zram does. Any other user's
 * is that user's alone.
 */
export function publicAccessTo(
  controlPath: string,
  prepare: () => Promise<void>,
  describeDaemon: () => DaemonDescription,
): PublicAccess | undefined {
  if (process.geteuid?.() !== 0) return undefined;
  return {
    socketPath: publicSocketPath(controlPath),
    prepare,
    describeDaemon: () => publicDescriptionOf(describeDaemon()),
  };
}
