import t from 'tap';
import { guestSkipReason } from '../support/guest.js';
import { assertFinished, runForFacts } from './support/facts.js';

const options = { skip: guestSkipReason(), timeout: 1_200_000 };
// The script is silent from power-off on.
const guest = { memoryMiB: 512, cpus: 1, systemd: true, stallSeconds: 480 };

t.setTimeout(options.timeout);

t.test('power-off with swap that cannot fit in memory', options, async (t) => {
  const run = await runForFacts('../systemd/no-room.sh', {}, guest);
  if (!assertFinished(t, run)) return;
  t.ok(run.facts.swapped >= 100);
  t.match(run.facts.swaps.split(' ').sort().join(), /nbd.*ublkb/);
  t.notMatch(run.console, /Dead connection/, 'the daemon stops before systemd kills it');
  t.same(
    run.console.match(/(?<=late: ).*\S/g),
    ['result: timeout, daemon: node', 'file intact', 'pin is in swap'],
    'shutdown goes on, and the daemon serves to the last',
  );
});
