/**
 * Counts the top-level tests in one file's TAP output, as `{ passed, failed, skipped, skips }`. A test with a skip
 * or a to-do anywhere in it counts as skipped. A file that crashed, hung or ran no test has failed.
 */
export function tally(output, endedWell) {
  const counts = { passed: 0, failed: 0, skipped: 0, skips: [] };
  let skipsBefore = 0;
  let planned;
  // Diagnostics may quote anything, TAP included.
  for (const line of output.replace(/^( +)---\n[^]*?^\1\.\.\.$/gm, '').split('\n')) {
    if (/^ *(not )?ok\b.*(?<!\\)# (SKIP|TODO)\b/i.test(line)) counts.skips.push(line.trim());
    planned = /^1\.\.(\d+)/.exec(line)?.[1] ?? planned;
    if (!/^(not )?ok\b/.test(line)) continue;
    if (line.startsWith('not') && !/# TODO\b/i.test(line)) counts.failed++;
    else counts[counts.skips.length > skipsBefore ? 'skipped' : 'passed']++;
    skipsBefore = counts.skips.length;
  }
  const isComplete = Number(planned) === counts.passed + counts.failed + counts.skipped;
  if (counts.failed === 0 && !(endedWell && isComplete && counts.passed + counts.skipped > 0))
    counts.failed++;
  return counts;
}

/** The output without the assertions that passed, which can be thousands. */
export function withoutPasses(output) {
  return output.replace(/^ +ok \d+(?!.*# (SKIP|TODO)).*\n/gim, '');
}
