import t from 'tap';
import { runToEnd } from '../../scripts/test-runner/process.js';
import { tally } from '../../scripts/test-runner/tally.js';
import { cleanEnvironment } from '../support/daemon.js';

t.setTimeout(300_000);

const options = { cwd: import.meta.dirname, env: cleanEnvironment(), limitSeconds: 120 };
const passing = "t.test('a', async (t) => t.pass());";

/** Counts the output of a real tap run, as [passed, failed, skipped]. */
async function count(body) {
  const source = `import t from 'tap'; ${body}`;
  const { stdout, problem } = await runToEnd(
    [process.execPath, '--input-type=module', '-e', source],
    options,
  );
  const { passed, failed, skipped } = tally(stdout, !problem);
  return [passed, failed, skipped];
}

t.test('passes, failures and skips at any depth are told apart', async (t) => {
  const body = `${passing}
    t.test('b', async (t) => t.equal('ok 1 - quoted # SKIP\\n1..9', 'other'));
    t.test('c', { skip: 'why' }, async () => {});
    t.test('d', async (t) => { t.pass(); await t.test('e', { skip: 'why' }, async () => {}); });
    t.test('f', { todo: true }, async () => {});
    t.test('g # SKIP is only its name', async (t) => t.pass());`;
  t.same(await count(body), [2, 1, 3]);
});

t.test('a file that dies, leaves early or tests nothing has failed', async (t) => {
  t.same(await count(`await ${passing} process.kill(process.pid, 'SIGKILL');`), [1, 1, 0]);
  t.same(await count(`await ${passing} process.reallyExit(0);`), [1, 1, 0]);
  t.same(await count(''), [0, 1, 0]);
  t.same(await count("t.plan(0, 'why');"), [0, 1, 0]);
});

t.test('a program that hangs is ended, and one that is missing is reported', async (t) => {
  t.match(await runToEnd(['sleep', '600'], { limitSeconds: 0.1 }), { problem: 'not finished after 0.1 s' });
  t.match(await runToEnd(['/nonexistent'], { limitSeconds: 60 }), { problem: /ENOENT/ });
});
