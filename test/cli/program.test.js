import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { formatSize, shellWord } from '../../dist/cli/format.js';
import { createProgram } from '../../dist/cli/program.js';
import { runUzram, scratchDirectory } from '../support/daemon.js';

t.test("every command's help has an example", async (t) => {
  for (const command of createProgram().commands) {
    let help = '';
    command.configureOutput({ writeOut: (text) => (help += text) }).outputHelp();
    t.match(help, new RegExp(`Examples?:\\n[^]*uzram ${command.name()}`), command.name());
  }
});

t.test('exit codes', async (t) => {
  const { version } = JSON.parse(readFileSync(join(import.meta.dirname, '../../package.json')));
  t.same(await runUzram(['--version']), { code: 0, stdout: `${version}\n`, stderr: '' });
  t.match(await runUzram(['serv']), { code: 2, stderr: /^uzram: unknown command 'serv'\n.*serve/ });
  const absent = await runUzram(['get', 'disksize', '--control', join(scratchDirectory(t), 'control')]);
  t.match(absent, { code: 3, stderr: /^uzram: no daemon runs at \S+: .*uzram serve.*\n$/ });
});

t.test("a command loads no other command's code", async (t) => {
  const report = `process.on('exit', () => console.error(fs.readFileSync('/proc/self/maps', 'utf8')))`;
  const source = `import fs from 'node:fs'; ${report}`;
  const env = { NODE_OPTIONS: `--import data:text/javascript,${encodeURIComponent(source)}` };
  const { stderr } = await runUzram(['serve', '--help'], { env });
  t.match(stderr, /\[stack\]/);
  t.equal(stderr.match(/\S+\.node$/m), null, 'which for some includes native libraries');
});

t.test('sizes and words for people', async (t) => {
  const sizes = [0, 1023, 1024, 1536, 2 ** 20 - 1, 480 * 2 ** 20, 12.34 * 2 ** 30, -2048].map(formatSize);
  t.same(sizes, ['0 B', '1023 B', '1 KiB', '1.5 KiB', '1 MiB', '480 MiB', '12.3 GiB', '-2 KiB']);
  t.same(['/a/b.c', "it's here", ''].map(shellWord), ['/a/b.c', `'it'\\''s here'`, "''"]);
});
