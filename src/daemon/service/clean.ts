import { errnoCodeOf } from '../../linux/errno.js';
import { probeSocket } from '../probe-socket.js';
import { EXTEND_EVERY_MS, ServiceStatus } from '../service-status.js';
import { findAttachments } from '../swap/attachments.js';
import { swapOff } from '../swap/swap-off.js';
import { runTool } from '../swap/tools.js';
import type { Say } from './activate.js';

export async function isDaemonGone(socketPath: string): Promise<boolean> {
  const code = errnoCodeOf(await probeSocket(socketPath));
  return code === 'ECONNREFUSED' || code === 'ENOENT';
}

/** Takes down the swap and mounts that a killed daemon left, so that another may start. A live one's stay. */
export async function clean(socketPath: string, say: Say): Promise<void> {
  if (!(await isDaemonGone(socketPath))) return;
  const status = new ServiceStatus();
  setInterval(() => status.extendTimeout(), EXTEND_EVERY_MS).unref();
  const mounted = findAttachments(socketPath).filter(({ mountPoints }) => mountPoints.length > 0);
  const deepestFirst = mounted.sort(
    (left, right) => right.mountPoints[0].length - left.mountPoints[0].length,
  );
  for (const { path, mountPoints } of deepestFirst) {
    // Lazily, since programs may hold on to files whose contents are lost anyway.
    await runTool('umount', ['--lazy', '--all-targets', path]);
    say(`unmounted ${mountPoints.join(' and ')}, whose daemon is gone`);
  }
  for (const path of await swapOff({ socketPath })) say(`released ${path}, whose daemon is gone`);
}
