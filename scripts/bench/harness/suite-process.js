// Runs the suite that the parent names, stops whatever the suite started, and sends the result back.
import { once } from 'node:events';
import { pathToFileURL } from 'node:url';

const [{ path, ...context }] = await once(process, 'message');
const cleanups = [];
const teardown = (cleanup) => cleanups.push(cleanup);
const log = (line) => console.error(`  ${line}`);

async function run() {
  const suite = await import(pathToFileURL(path));
  return suite.run({ ...context, log, teardown });
}

const interrupted = new Promise((resolve) => {
  for (const event of ['SIGINT', 'SIGTERM', 'disconnect']) process.on(event, resolve);
}).then(() => ({ error: 'interrupted' }));

const outcome = await Promise.race([run().catch((error) => ({ error: error.stack })), interrupted]);
while (cleanups.length > 0) await cleanups.pop()();
process.send(outcome, () => process.exit());
