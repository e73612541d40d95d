import { readFileSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import t from 'tap';
import { referencePath, regenerate } from '../../scripts/generate-control-reference.js';
import { fuseSkipReason, run } from '../support/control.js';
import { cleanEnvironment, startDaemon, UZRAM } from '../support/daemon.js';
import { manyPages, pageMakers } from '../support/pages.js';
import { seededRandom } from '../support/random.js';

const page = readFileSync(referencePath, 'utf8');

t.test('the tables are current', async (t) => {
  t.equal(page, await regenerate(page), 'else run scripts/generate-control-reference.js');
});

t.test('the examples print what the page shows', { skip: fuseSkipReason() }, async (t) => {
  const daemon = await startDaemon(t);
  const env = cleanEnvironment({
    LC_ALL: 'C',
    PATH: `${dirname(UZRAM)}:${process.env.PATH}`,
    SOCKET: daemon.socket,
    DATA: join(daemon.directory, 'data'),
    STORE: join(daemon.directory, 'store'),
  });
  writeFileSync(env.DATA, manyPages(seededRandom(1), 512, pageMakers.text));
  const sessions = [...page.matchAll(/^```console\n([^]*?)^```/gm)].map((match) => match[1]).join('');
  const examples = sessions.split(/^\$ /m).slice(1);
  t.ok(examples.length > 20);
  for (const example of examples) {
    const [command, ...shown] = example.split('\n');
    const { stdout } = await run('bash', ['--norc', '-c', `exec 2>&1; ${command}`], {
      cwd: daemon.control,
      env,
    });
    // Only a shell that runs a script gives line numbers.
    t.equal(stdout.replace(/line \d+: /, ''), shown.join('\n'), command);
  }
});
