import t from 'tap';
import { ConnectionBuffers } from '../../../dist/transport/nbd/buffers.js';
import { PayloadNaps } from '../../../dist/transport/nbd/input-waits.js';
import { Inbox } from '../../../dist/transport/nbd/inbox.js';
import { MAX_NAP_MS } from '../../../dist/transport/nbd/limits.js';

const inbox = new Inbox(new ConnectionBuffers());

function startWrite(pages) {
  inbox.clear();
  inbox.receiveFrom({ tryReceive: () => 28 });
  inbox.has(28 + pages * 4096);
}

t.test('naps adapt to the time that a trickling payload takes', async (t) => {
  const naps = [];
  const payloadNaps = new PayloadNaps(true, (durationMs) => naps.push(durationMs));
  for (const payloadMs of [0.04, 2, 0.04]) {
    const tryReceive = () => Math.min(inbox.missingBytes, Math.floor((32 * naps.at(-1)) / payloadMs) * 4096);
    for (let write = 0; write < 150; write++) {
      if (write === 50) naps.length = 0;
      startWrite(32);
      while (inbox.missingBytes > 4096) payloadNaps.awaitPayload(inbox, { tryReceive });
    }
    const meanMs = naps.reduce((sum, napMs) => sum + napMs) / 100;
    t.ok(naps.length <= 150, `${naps.length} naps for 100 writes of 32 pages`);
    t.ok(meanMs <= 1.5 * payloadMs, `${meanMs.toFixed(3)} ms asleep for a payload that takes ${payloadMs}`);
  }
});

t.test('a stalled payload costs one bounded nap; a single page or an ordinary thread, none', async (t) => {
  const naps = [];
  const nap = (durationMs) => naps.push(durationMs);
  const stall = (payloadNaps, pages) => {
    startWrite(pages);
    return payloadNaps.awaitPayload(inbox, { tryReceive: () => 0 });
  };
  const realTime = new PayloadNaps(true, nap);
  t.same([stall(realTime, 1), stall(new PayloadNaps(false, nap), 32), naps], [false, false, []]);
  for (let turn = 0; turn < 30; turn++) stall(realTime, 256);
  t.same([naps.length, Math.max(...naps)], [30, MAX_NAP_MS]);
});
