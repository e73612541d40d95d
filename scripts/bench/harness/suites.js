import { fork } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, readdirSync, rmSync } from 'node:fs';
import { basename, join } from 'node:path';
import { pathToFileURL } from 'node:url';

/**
 * A suite is a file that exports `title`, perhaps `docsPage`, and `run({ quick, corpus, scratch, log, teardown })`,
 * which resolves to `{ method, tables, charts, targets }`: see report.js and chart.js for their shapes.
 */
export async function findSuites(folder) {
  const files = readdirSync(folder).filter((file) => file.endsWith('.js'));
  const describe = async (file) => {
    const path = join(folder, file);
    const { title, docsPage = 'performance.md' } = await import(pathToFileURL(path));
    return { name: basename(file, '.js'), path, title, docsPage };
  };
  return Promise.all(files.sort().map(describe));
}

/** In a process of its own, so that no suite inherits another's heap or compiled code. */
export async function runSuite({ path }, { quick, corpus }) {
  // /tmp may be RAM, and backing files belong on a disk.
  const scratch = mkdtempSync('/var/tmp/uzram-bench-');
  try {
    const child = fork(join(import.meta.dirname, 'suite-process.js'), { serialization: 'advanced' });
    let outcome;
    child.once('message', (message) => (outcome = message));
    child.send({ path, quick, corpus, scratch });
    const [status, signal] = await once(child, 'close');
    return outcome ?? { error: `the suite ended early, with ${signal ?? `status ${status}`}` };
  } finally {
    rmSync(scratch, { recursive: true, force: true });
  }
}
