import { mkdirSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { ControlClient } from '../../dist/control/socket/client.js';
import { startDaemon } from '../support/daemon.js';

export const MIB = 2 ** 20;
export const PID = 4242;

/** A folder that stands for /, with these files. One that is undefined is left out. */
export function makeRoot(t, files) {
  const root = t.testdir();
  for (const [path, text] of Object.entries(files)) {
    if (text === undefined) continue;
    mkdirSync(dirname(join(root, path)), { recursive: true });
    writeFileSync(join(root, path), `${text}\n`, { mode: 0o755 });
  }
  return root;
}

/** /dev/nbd3 as a bare nbd-client leaves it, and as swap with 300 MiB in use. */
export const SWAPPING_HOST = {
  '/sys/block/nbd3/pid': 77,
  '/sys/block/nbd3/dev': '43:96',
  '/sys/block/nbd3/size': 2 * 2 ** 20,
  '/proc/swaps': `Filename Type Size Used Priority\n/dev/nbd3 partition\t1048572\t${300 * 1024}\t100`,
  [`/proc/${PID}/status`]: 'VmLck:\t 90000 kB\nVmPTE:\t 1024 kB',
};

/** A real daemon's snapshot of a 1 GiB zram0, changed to hold 400 MiB for that client. */
export async function busySnapshot(t) {
  const daemon = await startDaemon(t, ['--size', '1G']);
  const snapshot = await new ControlClient(`${daemon.control}.sock`).snapshot();
  await daemon.stop();
  Object.assign(snapshot.daemon, { pid: PID, residentBytes: 199 * MIB, harden: true, controlMode: 'fuse' });
  snapshot.daemon.clients = [{ exportName: 'zram0', pid: 77 }];
  const [device] = snapshot.devices;
  device.attachedClients = 1;
  Object.assign(device.stats, {
    originalBytes: 400 * MIB + 4096,
    compressedBytes: 120 * MIB,
    memoryUsedBytes: 125 * MIB,
  });
  device.stats.tierPages.fast = 102_401;
  return snapshot;
}
