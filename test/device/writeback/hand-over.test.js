// A real daemon's backing file, through a crash, a reload and a stop.
import { execFile } from 'node:child_process';
import fs from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import t from 'tap';
import { openBacking } from '../../../dist/device/writeback/open-backing.js';
import { scratchDirectory, startDaemon, waitFor } from '../../support/daemon.js';
import { PAGE, manyPages } from '../../support/pages.js';
import { seededRandom } from '../../support/random.js';

const SECRET = 'a secret that must not reach the disk';
const random = seededRandom(4);
const nbdcopy = (...args) => promisify(execFile)('nbdcopy', args, { encoding: 'buffer', maxBuffer: 2 ** 25 });

t.test('the file stays secret, claimed and readable, whatever becomes of its path', async (t) => {
  const directory = scratchDirectory(t);
  const folder = t.testdir();
  const [source, path, moved] = ['source', 'store', 'moved'].map((name) => join(folder, name));
  const flags = ['--size', '8M', '--auto', '--mem-limit', '1M', '--backing-dev', path];
  const daemon = await startDaemon(t, flags, { directory });
  const fill = async () => {
    const data = manyPages(random, 2048, () =>
      Buffer.concat([Buffer.from(SECRET), random.bytes(1000)], PAGE),
    );
    fs.writeFileSync(source, data);
    await nbdcopy(source, daemon.uri());
    return data;
  };
  const holds = async (data) => (await nbdcopy(daemon.uri(), '-')).stdout.equals(data);

  const first = await fill();
  fs.renameSync(path, moved);
  const [keeper] = daemon.keeperPids();
  const dead = daemon.currentPid();
  process.kill(keeper, 'SIGSTOP');
  try {
    process.kill(dead, 'SIGKILL');
    await waitFor('the daemon to die', () => !daemon.isRunning());
    await t.rejects(openBacking(moved), { code: 'EBUSY' }, 'claimed while no daemon runs');
  } finally {
    process.kill(keeper, 'SIGCONT');
  }
  await daemon.waitForLog(/ is ready on [^]* is ready on /);
  t.ok(await holds(first));

  const second = await fill();
  t.has(await daemon.run('reload'), { code: 0 });
  t.ok(await holds(second));
  const contents = fs.readFileSync(moved);
  t.ok(contents.filter(Boolean).length > 2 ** 19, 'pages were written');
  t.notOk(contents.includes(SECRET));

  await daemon.stop();
  t.equal(fs.statSync(moved).size, 0);
  await t.resolves((await openBacking(moved)).close());
});
