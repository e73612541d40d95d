import t from 'tap';
import { ConnectionBuffers, WORKING_BYTES } from '../../../dist/transport/nbd/buffers.js';
import { HOT_BYTES, MAX_WARM_BYTES } from '../../../dist/transport/nbd/limits.js';
import { until } from './support/raw-client.js';

// Memory that went back to the host reads as zeros.

t.test('free buffers are reused while warm, and go back to the host when left alone', async (t) => {
  const pool = new ConnectionBuffers();
  const buffer = pool.take(100_000);
  buffer.bytes.fill(1);
  pool.give(buffer);
  t.equal(pool.take(70_000), buffer);
  t.equal(buffer.bytes[0], 1);
  pool.give(buffer);
  await until(() => buffer.bytes[0] === 0);
  t.equal(buffer.bytes.indexOf(1), -1);
});

t.test('the start of a hot buffer stays resident, and a buffer in use is left alone', async (t) => {
  const pool = new ConnectionBuffers();
  const [hot, inUse] = [pool.takeWorking(), pool.takeWorking()];
  hot.bytes.fill(1);
  inUse.bytes.fill(1);
  pool.give(hot);
  await until(() => hot.bytes[WORKING_BYTES] === 0);
  t.equal(hot.bytes.indexOf(0), HOT_BYTES);
  t.equal(inUse.bytes.indexOf(0), -1);
});

t.test('what exceeds the warm total goes back at once, and the rest on demand', async (t) => {
  const pool = new ConnectionBuffers();
  const buffers = [1, 2, 3].map(() => pool.take(MAX_WARM_BYTES / 2));
  for (const buffer of buffers) {
    buffer.bytes[0] = 1;
    pool.give(buffer);
  }
  t.same(
    buffers.map(({ bytes }) => bytes[0]),
    [1, 1, 0],
  );
  pool.trimNow();
  t.same(
    buffers.map(({ bytes }) => bytes[0]),
    [0, 0, 0],
  );
});
