import { writeFileSync } from 'node:fs';
import * as os from 'node:os';
import { join } from 'node:path';
import { Command, Option } from 'commander';
import { ensureCorpus, shortCorpus } from './corpus.js';
import { splitAtMarkers, updateDocs } from './harness/docs.js';
import { isMet, renderTable, renderTables, targetTable } from './harness/report.js';
import { findSuites, runSuite } from './harness/suites.js';

const QUICK_CORPUS_BYTES = 32 * 2 ** 20;
const docsFolder = join(import.meta.dirname, '../../docs');

function describeMachine() {
  const processor = `${os.availableParallelism()} CPUs (${os.cpus()[0].model.trim()})`;
  const kernel = /^[\d.]+/.exec(os.release())[0];
  return `${processor}, ${Math.round(os.totalmem() / 2 ** 30)} GiB, Linux ${kernel} and Node ${process.versions.node}`;
}

function summarize(results, quick) {
  const targets = results.flatMap((result) => result.targets ?? []);
  const missed = targets.filter((target) => !target.met);
  const failed = results.filter((result) => result.error).map(({ name }) => name);
  if (missed.length > 0) console.log(`## Missed\n\n${renderTable(targetTable(missed))}\n`);
  console.log(`${targets.length - missed.length} targets met, ${missed.length} missed`);
  if (failed.length > 0) console.log(`These suites failed: ${failed.join(', ')}`);
  if (quick)
    console.log('A quick run shows only that the suites work: its figures are too rough to judge by.');
  return failed.length === 0 && (quick || missed.length === 0);
}

async function measure(suites, options) {
  if (options.updateDocs)
    suites.forEach(({ name, docsPage }) => splitAtMarkers(join(docsFolder, docsPage), name));
  const { quick = false } = options;
  const corpus = quick ? shortCorpus(await ensureCorpus(), QUICK_CORPUS_BYTES) : await ensureCorpus();
  const machine = describeMachine();
  const results = [];
  const save = () =>
    options.json && writeFileSync(options.json, JSON.stringify({ machine, corpus, quick, results }, null, 2));
  save();
  console.log(`${machine}; ${corpus.sizeBytes / 2 ** 20} MiB of real memory pages\n`);
  const [load] = os.loadavg();
  if (load > 1) console.error(`The load average is ${load.toFixed(1)}: timings need an idle machine.\n`);

  // Ctrl-C reaches the suite too, which stops what it started. Wait for that.
  let interrupted = false;
  process.once('SIGINT', () => (interrupted = true));
  for (const { path, ...suite } of suites) {
    if (interrupted) break;
    console.log(`## ${suite.title}\n`);
    const startedAtMs = performance.now();
    const result = { ...suite, ...(await runSuite({ path }, { quick, corpus })) };
    result.seconds = Math.round((performance.now() - startedAtMs) / 1000);
    result.targets = result.targets?.map((target) => ({ ...target, met: isMet(target) }));
    results.push(result);
    console.log(`\n${result.error ?? renderTables(result)}\n\n${suite.name} took ${result.seconds} s\n`);
    save();
    if (options.updateDocs && !result.error) await updateDocs(docsFolder, result, machine);
  }
  return summarize(results, quick);
}

const allSuites = await findSuites(join(import.meta.dirname, 'suites'));
const program = new Command('npm run bench --')
  .description('Measure uzram beside its peers. The exit status is 1 if a suite fails or a target is missed.')
  .argument('[suite...]', 'the suites to run; all by default')
  .option('--quick', 'small sizes and short runs, to see that the suites work')
  .option('--json <file>', 'write the results there too')
  .addOption(new Option('--update-docs', 'rewrite the tables and charts in docs/').conflicts('quick'))
  .addHelpText(
    'after',
    `\nSuites:\n${allSuites.map(({ name, title }) => `  ${name.padEnd(17)}${title}`).join('\n')}`,
  )
  .parse();

const chosen = program.args.map(
  (name) =>
    allSuites.find((suite) => suite.name === name) ??
    program.error(
      `there is no suite "${name}"; choose from ${allSuites.map((suite) => suite.name).join(', ')}`,
    ),
);
try {
  process.exitCode = (await measure(chosen.length > 0 ? chosen : allSuites, program.opts())) ? 0 : 1;
} catch (error) {
  program.error(`bench: ${error.message}`);
}
