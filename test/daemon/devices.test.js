import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { scratchDirectory, spawnDaemon } from '../support/daemon.js';

const GOOD = 'zram-size = 1\n';
const BAD_BACKING = `${GOOD}writeback-device = /dev/null\n`;
const BAD_DICTIONARY = `${GOOD}compression-algorithm = zstd(dict=/)\n`;

function serve(t, sections, isService) {
  const directory = scratchDirectory(t);
  const config = join(directory, 'uzram.conf');
  writeFileSync(config, sections.map((text, number) => `[zram${number}]\n${text}`).join(''));
  const env = isService ? { NOTIFY_SOCKET: join(directory, 'notify') } : {};
  return spawnDaemon(t, ['--config', config], { directory, env });
}

t.test('under the service, a device that is refused fails alone', async (t) => {
  const daemon = await serve(t, [BAD_BACKING, GOOD, BAD_DICTIONARY], true).ready();
  await daemon.waitForLog(/zram0 is left out: \S+:3: writeback-device: /);
  await daemon.waitForLog(/zram2 is left out: \S+:8: compression-algorithm: /);
  t.equal((await daemon.run('get', 'zram1', 'disksize')).stdout, '1048576\n');
  for (const name of ['zram0', 'zram2'])
    t.match((await daemon.run('get', name, 'disksize')).stderr, 'no device');
});

t.test('the daemon fails if that leaves none, or if it was started by hand', async (t) => {
  t.equal(await serve(t, [BAD_BACKING, BAD_DICTIONARY], true).exited, 1);
  t.equal(await serve(t, [BAD_DICTIONARY], true).exited, 2);
  t.equal(await serve(t, [GOOD, BAD_BACKING], false).exited, 1);
  t.equal(await serve(t, [GOOD, BAD_DICTIONARY], false).exited, 2);
});
