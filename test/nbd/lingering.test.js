import t from 'tap';
import { Lingering } from '../../dist/nbd/lingering.js';
import { ALONE_MS } from '../../dist/nbd/tuning.js';

t.test('only a connection that has had the server to itself lingers', async (t) => {
  const [first, second] = [{}, {}];
  const turns = [
    [first, 0],
    [first, ALONE_MS],
    [second, ALONE_MS],
    [first, ALONE_MS + 1],
    [first, 3 * ALONE_MS],
  ];
  const lingering = new Lingering();
  t.same(
    turns.map((turn) => lingering.startTurn(...turn)),
    [false, true, false, false, true],
  );
});

t.test('polling ends by itself, and becomes rare while it is in vain', async (t) => {
  const lingering = new Lingering(true);
  let polls = 0;
  for (let round = 0; round < 2000; round++) {
    let tries = 0;
    lingering.awaitInput({ receiveFrom: () => false }, { isReadable: () => ++tries < 0 });
    if (tries > 0) polls++;
  }
  t.ok(polls > 0 && polls <= 12, `${polls} polls`);
  t.ok(lingering.awaitInput({ receiveFrom: () => true }), 'input that is already there is still taken');
  t.notOk(new Lingering(false).awaitInput({ receiveFrom: () => true }), 'on one CPU it does not look');
});
