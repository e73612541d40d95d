import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { ControlClient } from '../../../dist/control/socket/client.js';
import { controlSocketPath } from '../../../dist/config/paths.js';
import { scratchDirectory, startDaemon, waitFor } from '../../../test/support/daemon.js';
import { startProgram } from './programs.js';

export const PAGE_BYTES = 4096;
export const MIB = 2 ** 20;

const numbersIn = (text) => text.trim().split(/\s+/).map(Number);

function processMeters(pid) {
  const threadCpuNs = (tid) => numbersIn(readFileSync(`/proc/${pid}/task/${tid}/schedstat`, 'utf8'))[0];
  const residentBytes = () =>
    1024 * /^Rss: +(\d+)/m.exec(readFileSync(`/proc/${pid}/smaps_rollup`, 'utf8'))[1];
  return {
    cpuSeconds: () => readdirSync(`/proc/${pid}/task`).reduce((sum, tid) => sum + threadCpuNs(tid), 0) / 1e9,
    /** Context switches of all threads, over some seconds. */
    async wakeUpsPerSecond(seconds) {
      const count = () =>
        readdirSync(`/proc/${pid}/task`)
          .flatMap((tid) =>
            readFileSync(`/proc/${pid}/task/${tid}/status`, 'utf8').match(/(?<=ctxt_switches:\s)\d+/g),
          )
          .reduce((sum, switches) => sum + Number(switches), 0);
      const before = count();
      await sleep(seconds * 1000);
      return (count() - before) / seconds;
    },
    /** RSS, once a second has passed in which it did not move. */
    async settledResidentBytes() {
      let bytes = residentBytes();
      for (let before = 0, rounds = 0; Math.abs(bytes - before) > MIB / 4 && rounds < 10; rounds++) {
        await sleep(1000);
        [before, bytes] = [bytes, residentBytes()];
      }
      return bytes;
    },
  };
}

/**
 * `uzram serve --no-harden ...flags`, with `attributes` written to zram0 in order before it gets its size.
 * The control socket serves here, as a write to it returns when the work is done even where FUSE is missing.
 */
export async function startUzram(context, { sizeBytes, flags = [], attributes = {} }) {
  const daemon = await startDaemon(context, flags);
  const control = new ControlClient(controlSocketPath(daemon.control));
  const get = (attribute) => control.get(`zram0/${attribute}`);
  const set = (attribute, value) => control.set(`zram0/${attribute}`, `${value}`);
  for (const [attribute, value] of Object.entries(attributes)) await set(attribute, value);
  await set('disksize', sizeBytes);
  return {
    ...processMeters(daemon.pid),
    uri: daemon.uri(),
    stop: daemon.stop,
    get,
    set,
    columns: async (attribute) => numbersIn(await get(attribute)),
    stats: async () => (await control.snapshot()).devices[0].stats,
    async memory() {
      const [originalBytes, compressedBytes, usedBytes, , peakBytes] = numbersIn(await get('mm_stat'));
      return { originalBytes, compressedBytes, usedBytes, peakBytes };
    },
  };
}

/** `nbdkit memory`, with its default threads. */
export async function startNbdkit(context, { sizeBytes, parameters = [] }) {
  const directory = scratchDirectory(context);
  const socket = join(directory, 'nbd.sock');
  const pidFile = join(directory, 'pid');
  const args = [
    '--foreground',
    '--unix',
    socket,
    '--pidfile',
    pidFile,
    'memory',
    `${sizeBytes}`,
    ...parameters,
  ];
  const { child, finished } = startProgram('nbdkit', args);
  const stop = () => (child.kill(), finished.catch(() => {}));
  context.teardown(stop);
  await Promise.race([waitFor('nbdkit to listen', () => existsSync(pidFile)), finished]);
  return { ...processMeters(child.pid), uri: `nbd+unix:///?socket=${socket}`, stop };
}
