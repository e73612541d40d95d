import t from 'tap';
import { ProgressBar } from '../../dist/cli/progress-bar.js';

const CLEAR = '\r\x1b[K';
process.env.TERM = 'xterm';

function barOn(terminal) {
  const state = { timeMs: 0, written: [] };
  const output = { isTTY: true, ...terminal, write: (text) => state.written.push(text) };
  return Object.assign(state, { bar: new ProgressBar('Work', output, () => state.timeMs) });
}

t.test('it redraws one line ten times a second at most, and erases it', async (t) => {
  const state = barOn({ columns: 80 });
  state.bar.update(0, 10);
  state.bar.update(1, 10);
  state.timeMs = 4000;
  state.bar.update(5, 10, '5 MiB');
  state.timeMs = 5000;
  state.bar.update(5, undefined, '6 MiB');
  state.bar.finish();
  state.bar.finish();
  t.same(state.written, [
    `${CLEAR}Work [${'-'.repeat(30)}]   0%`,
    `${CLEAR}Work [${'#'.repeat(15)}${'-'.repeat(15)}]  50%  5 MiB  4 s left`,
    `${CLEAR}Work 6 MiB`,
    CLEAR,
  ]);
});

t.test('it fits any width, and never passes 100%', async (t) => {
  for (const columns of [5, 20, 30, 45]) {
    const { bar, written } = barOn({ columns });
    bar.update(12, 10, 'some detail');
    t.ok(written[0].length - CLEAR.length < columns);
    if (columns > 5) t.match(written[0], '100%');
  }
});

t.test('it writes nothing into a pipe', async (t) => {
  const { bar, written } = barOn({ isTTY: false });
  bar.update(1, 2);
  bar.finish();
  t.same(written, []);
});
