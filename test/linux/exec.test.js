import { execFileSync } from 'node:child_process';
import { join } from 'node:path';
import t from 'tap';
import { runWithoutForking } from '../../dist/linux/exec.js';

t.test('a restart keeps the process ID, the arguments and the standard streams', async (t) => {
  const folder = t.testdir({
    'program.mjs': `
      import { readFileSync } from 'node:fs';
      import { restartProcess } from '${new URL('../../dist/linux/exec.js', import.meta.url)}';
      if (!process.env.FIRST_PID) restartProcess(['--expose-gc'], { FIRST_PID: String(process.pid) });
      const samePid = process.env.FIRST_PID === String(process.pid);
      console.log(JSON.stringify([samePid, typeof gc, process.argv.slice(2), readFileSync(0, 'utf8')]));`,
  });
  const output = execFileSync(process.execPath, [join(folder, 'program.mjs'), 'a b', '', 'é'], {
    input: 'typed',
  });
  t.same(JSON.parse(output), [true, 'function', ['a b', '', 'é'], 'typed']);
});

t.test('a command runs while the event loop goes on', async (t) => {
  const flag = join(t.testdir(), 'flag');
  const waiting = runWithoutForking('the wait', `until [ -e '${flag}' ]; do sleep 0.05; done; echo seen`);
  t.equal(await runWithoutForking('touch', `touch '${flag}'`), '');
  t.equal(await waiting, 'seen\n');
});

t.test('a killed command is an error, and a failed one returns what it printed', async (t) => {
  await t.rejects(runWithoutForking('umount', 'kill -KILL $$'), { message: 'umount was killed by SIGKILL' });
  t.equal(await runWithoutForking('umount', 'echo target is busy; exit 32'), 'target is busy\n');
});
