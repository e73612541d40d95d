import { execFileSync } from 'node:child_process';
import { join } from 'node:path';
import t from 'tap';
import { painterFor } from '../../dist/cli/format.js';
import { overviewOf } from '../../dist/cli/status/overview.js';
import { drawFrame, heatLevels } from '../../dist/cli/top/frame.js';
import { renderLine } from '../../dist/cli/top/lines.js';
import { UZRAM, cleanEnvironment, startDaemon, waitFor } from '../support/daemon.js';
import { MIB, SWAPPING_HOST, busySnapshot, makeRoot } from './fake-host.js';

const earlier = await busySnapshot(t);
const later = structuredClone(earlier);
later.takenAtMs += 2000;
later.devices[0].stats.reads = { requests: 1000, bytes: 4 * MIB, busyMs: 12.5 };
later.devices[0].monitor.regions = [
  { firstPage: 0, endPage: 3, accesses: 20 },
  { firstPage: 3, endPage: 262_144, accesses: 0 },
];
const root = makeRoot(t, SWAPPING_HOST);
const [before, now] = [earlier, later].map((snapshot) => overviewOf(snapshot, root));

function frame(scene, width, height, unicode = false) {
  return drawFrame({ names: [], ...scene }, { width, height, unicode }).map((line) =>
    renderLine(line, width, (text) => text),
  );
}

t.test('a frame shows the ratio, tiers, rates, latency and heat', async (t) => {
  const text = frame({ now, before }, 80, 24).join('\n');
  t.match(text, /\/dev\/nbd3 \[SWAP\]\ndata 400 MiB {2}pool 125 MiB {2}ratio 3.20 {2}stale 100 MiB/);
  t.match(text, /^fast +400 MiB +100% +0 +=+$/m);
  t.match(text, /^reads +500 +12.5 us +2 MiB$/m);
  t.match(text, /^#\.{79}$/m);
  t.match(text, /^[\n -~]+$/, 'all ASCII without a UTF-8 locale');
  const afterReset = { now: { ...before, takenAtMs: now.takenAtMs + 1000 }, before: now };
  t.match(frame(afterReset, 80, 24).join('\n'), /^reads +- +- +-$/m);
});

t.test('every size of terminal is filled no further than it goes', async (t) => {
  const many = {
    ...now,
    devices: Array.from({ length: 30 }, (_, at) => ({ ...now.devices[0], name: `zram${at}` })),
  };
  const overflows = [];
  for (const overview of [now, many]) {
    for (const width of [1, 2, 10, 24, 40, 79, 200]) {
      for (const height of [1, 2, 5, 17, 24, 60]) {
        const lines = frame({ now: overview, before }, width, height, true);
        if (lines.length > height || lines.some((line) => line.length > width))
          overflows.push(`${width}x${height}`);
      }
    }
  }
  t.strictSame(overflows, []);
  t.match(frame({ now: many, before }, 80, 24).slice(-2), [/^zram19 /, /^and 10 more$/]);
  t.match(frame({ now, before }, 34, 30).join('\n'), /^reads +500 +12.5 us$/m, 'whole columns are dropped');
});

t.test('a cell shows the hottest of its regions', async (t) => {
  const regions = [
    [0, 30, 0],
    [30, 31, 20],
    [31, 75, 1],
    [75, 100, 0],
  ].map(([firstPage, endPage, accesses]) => ({ firstPage, endPage, accesses }));
  t.strictSame([...heatLevels(regions, 4)], [0, 4, 1, 0]);
});

t.test('colour needs a capable terminal, and no NO_COLOR', async (t) => {
  t.equal(painterFor({ isTTY: true }, { NO_COLOR: '' })('x', 'red'), '\x1b[31mx\x1b[0m');
  t.equal(painterFor({ isTTY: true }, { NO_COLOR: '1' })('x', 'red'), 'x');
  t.equal(painterFor({ isTTY: true }, { TERM: 'dumb' })('x', 'red'), 'x');
  t.equal(painterFor({}, {})('x', 'red'), 'x');
});

t.test('a pipe gets plain frames, and an end', async (t) => {
  const daemon = await startDaemon(t, ['--size', '64M']);
  const one = await daemon.run('top', '-d', '0.1');
  t.match(one, { code: 0, stdout: /^uzram .*\n\nzram0 {2}64 MiB/ });
  t.notOk(one.stdout.includes('\x1b'));
  t.equal((await daemon.run('top', '-d', '0.1', '-n', '3')).stdout.match(/^TIER/gm).length, 3);
  t.match(await daemon.run('top', '-d', '0'), { code: 2, stderr: /from 0.1/ });
  t.match(await daemon.run('top', 'zram9'), { code: 1, stderr: /no device zram9/ });
});

t.test('in a terminal it follows keys, resizing and the daemon, and gives the terminal back', async (t) => {
  const daemon = await startDaemon(t, ['--size', '64M']);
  const env = cleanEnvironment({ LC_ALL: 'C.UTF-8', NO_COLOR: '1', TMUX: '' });
  const tmux = (...words) =>
    execFileSync('tmux', ['-u', '-f', '/dev/null', '-S', join(daemon.directory, 'tmux'), ...words], {
      env,
      encoding: 'utf8',
    });
  const sees = async (pattern) =>
    t.ok(await waitFor(pattern, () => pattern.test(tmux('capture-pane', '-pe'))), String(pattern));
  const script = 'echo before; "$@"; echo "ended $? $(stty -a | grep -o .icanon)"; sleep 90';
  tmux(
    'new',
    '-d',
    '-x',
    '80',
    '-y',
    '24',
    'sh',
    '-c',
    script,
    'sh',
    process.execPath,
    UZRAM,
    'top',
    '-d',
    '0.2',
    '--socket',
    daemon.socket,
  );
  try {
    await sees(/press m/);
    t.notOk(tmux('capture-pane', '-pe').includes('\x1b'), 'no colour');
    tmux('send-keys', 'm');
    await sees(/^·{80}$/m);
    tmux('resize-window', '-x', '40', '-y', '30');
    await sees(/^q quits$[^]*^·{40}$|q quits\n\n[^]*^·{40}$/m);
    await daemon.stop();
    await sees(/no daemon runs[^]*Still trying/);
    await startDaemon(t, ['--size', '32M'], { directory: daemon.directory });
    await sees(/zram0 {2}32 MiB/);
    tmux('send-keys', 'q');
    await sees(/^before\nended 0 {2}icanon$/m);
  } finally {
    tmux('kill-server');
  }
});
