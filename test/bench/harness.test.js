import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { renderChart } from '../../scripts/bench/harness/chart.js';
import { splitAtMarkers, updateDocs } from '../../scripts/bench/harness/docs.js';
import { isMet } from '../../scripts/bench/harness/report.js';
import { findSuites, runSuite } from '../../scripts/bench/harness/suites.js';
import { interleavedMedians, median, percentile } from '../../scripts/bench/support/statistics.js';

t.setTimeout(300_000);

t.test('statistics', async (t) => {
  t.equal(median([10, 2, 33]), 10);
  t.equal(median([10, 2, 33, 4]), 7);
  const thousand = Array.from({ length: 1000 }, (_, index) => 1000 - index);
  t.same(
    [0, 99, 99.9, 100].map((percent) => percentile(thousand, percent)),
    [1, 990, 999, 1000],
  );

  const turns = [];
  const medians = await interleavedMedians(['a', 'b'], 3, (name) => ({ turn: turns.push(name) }));
  t.equal(turns.join(''), 'abbaab', 'neither always goes first');
  t.same(medians, [{ turn: 4 }, { turn: 3 }]);
});

t.test('a target is met only by a number within its bounds', async (t) => {
  const verdicts = (bounds, values) => values.map((value) => isMet({ ...bounds, value }));
  t.same(verdicts({ atLeast: 1, atMost: 2 }, [0.99, 1, 2, 2.01]), [false, true, true, false]);
  t.same(verdicts({ atLeast: 0 }, [NaN, Infinity, null, undefined]), [false, false, false, false]);
});

t.test("updating the docs replaces one suite's figures and nothing else", async (t) => {
  const other = '<!-- bench:two -->\n\nOthers.\n\n<!-- /bench:two -->\n';
  const folder = t.testdir({
    'page.md': `# Page\n\n<!-- bench:one -->\nStale.\n<!-- /bench:one -->\n\n${other}`,
  });
  const result = {
    name: 'one',
    docsPage: 'page.md',
    method: 'By counting.',
    tables: [{ columns: ['Load', 'IOPS'], rows: [['read', 12345.6]] }],
    charts: [
      { name: 'rates', title: 'A < B', series: ['a', 'b'], groups: [{ label: 'read', values: [1, 2] }] },
    ],
    targets: [{ name: 'Rate', value: 1.5, unit: 'x', atLeast: 2 }],
  };
  const update = () =>
    updateDocs(folder, result, 'a machine').then(() => readFileSync(join(folder, 'page.md'), 'utf8'));
  const page = await update();
  t.notMatch(page, 'Stale');
  t.match(page, /^# Page\n[^]*\(images\/rates\.svg\)[^]*\| read \| 12,346 \|[^]*\| Rate +\| 1\.5x +\|\n/);
  t.match(page, 'By counting. Measured by `npm run bench -- one` on a machine.');
  t.ok(page.endsWith(other));
  t.equal(await update(), page, 'a second time changes nothing');

  const chart = readFileSync(join(folder, 'images/rates.svg'), 'utf8');
  const [short, long] = [...chart.matchAll(/width="(\d+)" height="14"/g)].map(([, width]) => Number(width));
  t.ok(Math.abs(long - 2 * short) <= 1, 'bars are in proportion');
  t.match(chart, '<title>A &#60; B</title>');
  await t.rejects(
    updateDocs(folder, { ...result, name: 'three' }, ''),
    /needs the lines <!-- bench:three -->/,
  );
});

t.test('a line chart puts its points in proportion, on axes from zero', async (t) => {
  const points = [0, 1, 2].map((step) => ({ x: 50 * step, y: 30 * step }));
  const chart = renderChart({ title: 'Rise', series: ['a'], lines: [points], xUnit: 's' });
  t.match(chart, 'points="56,324 380,194 704,64"');
  t.match(chart, />0 s<[^]*>100 s</);
});

t.test('a suite that throws is reported, and what it started is stopped', async (t) => {
  const folder = t.testdir({
    'broken.js': `
      import { writeFileSync } from 'node:fs';
      export async function run({ teardown }) {
        teardown(() => writeFileSync(import.meta.dirname + '/stopped', 'yes'));
        throw new Error('no such peer');
      }`,
  });
  const [suite] = await findSuites(folder);
  t.match(await runSuite(suite, {}), { error: /no such peer/ });
  t.equal(readFileSync(join(folder, 'stopped'), 'utf8'), 'yes');
});

t.test('every suite has its place in the docs', async (t) => {
  for (const { name, docsPage } of await findSuites(
    join(import.meta.dirname, '../../scripts/bench/suites'),
  )) {
    t.doesNotThrow(() => splitAtMarkers(join(import.meta.dirname, '../../docs', docsPage), name), name);
  }
});
