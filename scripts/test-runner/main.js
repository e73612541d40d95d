// Runs the checks and the tap files, and counts the results. scripts/test installs what they need first.
import { readdirSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { runToEnd } from './process.js';
import { tally, withoutPasses } from './tally.js';

const checkout = resolve(import.meta.dirname, '../..');
const FILES_AT_ONCE = 2;
const LIMIT_SECONDS = { check: 600, host: 600, guest: 1500 };
const MAX_SHOWN_CHARACTERS = 40_000;
const skipsFail = Boolean(process.env.CI);

const totals = { passed: 0, failed: 0, skipped: 0 };
const failures = [];

function report(name, { stdout, stderr, problem, seconds }, { passed, failed, skipped = 0, skips = [] }) {
  const failedCount = failed + (skipsFail ? skipped : 0);
  totals.passed += passed;
  totals.failed += failedCount;
  totals.skipped += skipsFail ? 0 : skipped;
  console.log(`${failedCount > 0 ? 'FAIL' : 'ok  '} ${name} (${seconds} s)`);
  for (const skip of skips) console.log(`       ${skipsFail ? 'CI allows no skip: ' : ''}${skip}`);
  if (failedCount > 0)
    failures.push([name, ...(stdout.match(/^ *not ok .*/gm) ?? []).slice(0, 10)].join('\n'));
  if (failed === 0) return;
  const details = [withoutPasses(stdout), stderr].map((text) => text.slice(-MAX_SHOWN_CHARACTERS));
  console.log([...details, problem ?? ''].join('\n').replace(/^/gm, '     | '));
}

/** A check is no test, so only its failure is counted. */
async function check(tool, ...args) {
  const command = [join(checkout, 'node_modules/.bin', tool), ...args];
  const run = await runToEnd(command, { cwd: checkout, limitSeconds: LIMIT_SECONDS.check });
  report(tool, run, { passed: 0, failed: run.problem ? 1 : 0 });
}

async function runFiles(files, limitSeconds) {
  const waiting = [...files];
  const env = { ...process.env, TAP_TIMEOUT: `${limitSeconds}`, TAP_REPORTER: 'tap' };
  const work = async () => {
    for (let file; (file = waiting.shift());) {
      const run = await runToEnd([process.execPath, file], {
        cwd: checkout,
        env,
        limitSeconds: limitSeconds + 30,
      });
      report(file, run, tally(run.stdout, !run.problem));
    }
  };
  await Promise.all(Array.from({ length: FILES_AT_ONCE }, work));
}

/** These start first, or the run would end with one of them alone on the machine. */
const isLongest = (file) => /^test\/guest\/(service|package|recovery|swap)/.test(file);
const allFiles = readdirSync(join(checkout, 'test'), { recursive: true })
  .filter((path) => path.endsWith('.test.js'))
  .map((path) => join('test', path))
  .sort((left, right) => isLongest(right) - isLongest(left) || (left < right ? -1 : 1));
const kindOf = (file) => (file.startsWith('test/guest/') ? 'guest' : 'host');
const belongsTo = (part, file) =>
  part === kindOf(file) || `${join(checkout, file)}/`.startsWith(`${resolve(part)}/`);

const parts = process.argv.length > 2 ? process.argv.slice(2) : ['lint', 'host', 'guest'];
const unknown = parts.find((part) => part !== 'lint' && !allFiles.some((file) => belongsTo(part, file)));
if (unknown !== undefined) {
  console.error(`test: "${unknown}" is not lint, host or guest, nor a test file or a folder with one`);
  process.exit(2);
}

if (parts.includes('lint')) await Promise.all([check('eslint', '.'), check('prettier', '--check', '.')]);
await check('tsc');
const files = allFiles.filter((file) => parts.some((part) => belongsTo(part, file)));
for (const kind of ['host', 'guest']) {
  await runFiles(
    files.filter((file) => kindOf(file) === kind),
    LIMIT_SECONDS[kind],
  );
}

console.log(`\nTook ${(process.uptime() / 60).toFixed(1)} minutes`);
// Said again, since the end is all that is kept of some logs.
for (const failure of failures) console.log(`Failed: ${failure}`);
if (totals.skipped > 0) console.log(`Skipped: ${totals.skipped}`);
console.log(`${totals.passed} passed, ${totals.failed} failed`);
process.exitCode = totals.failed > 0 ? 1 : 0;
