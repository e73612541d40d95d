import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { runInGuest } from '../../support/guest.js';

const scriptText = (name) => readFileSync(join(import.meta.dirname, name), 'utf8');

/** Runs a script of this folder after prelude.sh, with `variables` set. `facts` has what it reported. */
export async function runForFacts(scriptName, variables, guestOptions) {
  const assignments = Object.entries(variables).map(([name, value]) => `${name}='${value}'\n`);
  const script = [...assignments, scriptText('prelude.sh'), scriptText(scriptName)].join('');
  const run = await runInGuest(script, guestOptions);
  const lines = [...run.output.matchAll(/fact: ([\w.-]+)=(.*)/g)];
  return { ...run, facts: Object.fromEntries(lines.map(([, name, value]) => [name, value])) };
}

/** Asserts that the script ran to its end, and shows what the guest said if not. */
export function assertFinished(t, { status, hang, output, console }) {
  return t.equal(status, 0, 'the guest finishes', status === 0 ? {} : { hang, output, console });
}
