import { join } from 'node:path';
import t from 'tap';
import { waitForBackingDevices } from '../../dist/daemon/backing-wait.js';
import { scratchDirectory, spawnDaemon } from '../support/daemon.js';

const MISTYPED = '/dev/disk/by-partlabel/mistyped';

async function waitWith(...paths) {
  const devices = paths.map((value, number) => ({ name: `zram${number}`, backingPath: value && { value } }));
  const errors = [];
  let nowMs = 0;
  const kept = await waitForBackingDevices(devices, {
    status: { starting() {} },
    log: { info() {}, error: (message) => errors.push(message) },
    clock: { nowMs: () => nowMs, pause: async (ms) => (nowMs += ms) },
  });
  return { names: kept.map(({ name }) => name), errors, nowMs };
}

t.test('a device whose disk never comes fails alone', async (t) => {
  t.same(await waitWith(undefined, MISTYPED, '/dev/null'), {
    names: ['zram0', 'zram2'],
    errors: [`zram1 is left out: its writeback device ${MISTYPED} does not exist`],
    nowMs: 60_000,
  });
  t.same((await waitWith(MISTYPED)).names, ['zram0'], 'the only one stays, so that the start fails');
  t.same(await waitWith('/no/file/yet'), { names: ['zram0'], errors: [], nowMs: 0 });
});

t.test('a stop signal ends the wait', async (t) => {
  const directory = scratchDirectory(t);
  const env = { NOTIFY_SOCKET: join(directory, 'notify') };
  const daemon = spawnDaemon(t, ['--size', '1M', '--backing-dev', MISTYPED], { directory, env });
  await daemon.waitForLog(/waiting for/);
  t.equal(await daemon.stop(), 0, 'had it waited on, the missing disk would have made this a failure');
});
