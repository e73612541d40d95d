import { existsSync, readdirSync } from 'node:fs';
import { dirname, join } from 'node:path';
import t from 'tap';
import { fuseSkipReason, run } from '../support/control.js';
import { startDaemon } from '../support/daemon.js';
import { checkoutFolder } from '../support/guest.js';
import { readPage, shellExamples } from '../support/markdown.js';

const docs = readdirSync(join(checkoutFolder, 'docs'))
  .filter((name) => name.endsWith('.md'))
  .map((name) => `docs/${name}`);

const anchorsOf = (path) =>
  [...readPage(path).matchAll(/^#+ (.*)/gm)].map(([, heading]) =>
    heading
      .toLowerCase()
      .replace(/[^\w -]/g, '')
      .replaceAll(' ', '-'),
  );

t.test('every link leads somewhere, and the README lists every page', async (t) => {
  for (const page of ['README.md', ...docs]) {
    const broken = [...readPage(page).matchAll(/\]\((?!https:)([^)#]*)#?([^)]*)\)/g)].filter(
      ([, file, anchor]) => {
        const target = file ? join(dirname(page), file) : page;
        return !existsSync(join(checkoutFolder, target)) || (anchor && !anchorsOf(target).includes(anchor));
      },
    );
    t.same(
      broken.map(([link]) => link),
      [],
      page,
    );
  }
  t.same(
    docs.filter((page) => !readPage('README.md').includes(`](${page})`)),
    [],
  );
});

t.test('the tiering page explains every counter in auto_stat', async (t) => {
  const daemon = await startDaemon(t);
  const names = (await daemon.run('get', 'auto_stat')).stdout.match(/^\w+/gm);
  t.same(
    names.filter((name) => !readPage('docs/tiering.md').includes(`\`${name}\``)),
    [],
  );
});

for (const page of ['docs/tiering.md', 'docs/writeback.md']) {
  t.test(`the example in ${page} runs`, { skip: fuseSkipReason() }, async (t) => {
    const daemon = await startDaemon(t);
    const script = shellExamples(page)[0]
      .replace('/run/uzram/control', daemon.control)
      .replace('/var/lib', daemon.directory)
      .replace('4G', '4M');
    t.equal((await run('bash', ['--norc', '-ec', script])).stderr, '');
    t.equal(await daemon.read('zram0/initstate'), '1\n');
  });
}
