import t from 'tap';
import { RequestPolling } from '../../../dist/transport/nbd/input-waits.js';
import { ALONE_MS } from '../../../dist/transport/nbd/limits.js';
import { Polling } from '../../../dist/transport/polling.js';

t.test('only a connection that has had the server to itself lingers', async (t) => {
  const [first, second] = [{}, {}];
  const turns = [
    [first, 0],
    [first, ALONE_MS],
    [second, ALONE_MS],
    [first, ALONE_MS + 1],
    [first, 3 * ALONE_MS],
  ];
  const polling = new RequestPolling();
  t.same(
    turns.map((turn) => polling.startTurn(...turn)),
    [false, true, false, false, true],
  );
});

t.test('polling ends by itself, and becomes rare while it is in vain', async (t) => {
  const polling = new RequestPolling(new Polling(true));
  let polls = 0;
  for (let round = 0; round < 2000; round++) {
    let tries = 0;
    polling.awaitInput({ receiveFrom: () => false }, { isReadable: () => ++tries < 0 });
    if (tries > 0) polls++;
  }
  t.ok(polls > 0 && polls <= 12, `${polls} polls`);
  t.ok(polling.awaitInput({ receiveFrom: () => true }), 'input that is already there is still taken');
  t.notOk(
    new RequestPolling(new Polling(false)).awaitInput({ receiveFrom: () => true }),
    'on one CPU it does not look',
  );
});
