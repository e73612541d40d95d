import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { StallBreaker } from '../../../dist/daemon/swap/stall-breaker.js';
import { fakeHost } from './fake-host.js';

const memoryWith = (availableKiB) => ({
  'proc/meminfo': `MemTotal: 1000000 kB\nMemAvailable: ${availableKiB} kB\n`,
});

function stalledHost(t, files = { 'proc/sysrq-trigger': '' }) {
  const host = fakeHost(t, { ...memoryWith(0), 'proc/vmstat': 'oom_kill 0\n', ...files });
  const writes = { requests: 0, refused: 0 };
  const warnings = [];
  const breaker = new StallBreaker((message) => warnings.push(message), host.root);
  breaker.tick({ ...writes });
  /** Lets seconds pass, each with this many writes. Returns the number of calls so far. */
  const pass = (seconds, { accepted = 0, refused = 0 }) => {
    for (let second = 0; second < seconds; second++) {
      writes.requests += accepted + refused;
      writes.refused += refused;
      breaker.tick({ ...writes });
    }
    return warnings.length;
  };
  return { ...host, pass, warnings };
}

t.test('five seconds of refusals with no memory call the OOM killer, one victim at a time', async (t) => {
  const { pass, root } = stalledHost(t);
  t.equal(pass(100, { accepted: 1000 }), 0);
  t.equal(pass(4, { accepted: 5, refused: 50 }), 0);
  t.equal(pass(1, { refused: 50 }), 1);
  t.equal(readFileSync(join(root, 'proc/sysrq-trigger'), 'utf8'), 'f\n');
  t.equal(pass(9, { refused: 50 }), 1);
  t.equal(pass(1, { refused: 50 }), 2);
});

t.test('nobody is killed on a host that gets by', async (t) => {
  const { pass, put } = stalledHost(t);
  t.equal(pass(60, { accepted: 97, refused: 3 }), 0, 'nearly all writes go through');
  pass(10, {});
  pass(3, { refused: 500 });
  t.equal(pass(60, {}), 0, 'the refusals have stopped');
  put(memoryWith(50000));
  t.equal(pass(60, { refused: 50 }), 0, 'there is memory, so the pressure is within a cgroup');
});

t.test('a trickle of accepted writes only puts it off', async (t) => {
  const { pass } = stalledHost(t);
  t.equal(pass(14, { accepted: 50, refused: 5 }), 0);
  t.equal(pass(1, { accepted: 50, refused: 5 }), 1);
});

t.test("the kernel's own victim gets time to go", async (t) => {
  const { pass, put } = stalledHost(t);
  pass(4, { refused: 50 });
  put({ 'proc/vmstat': 'oom_kill 1\n' });
  t.equal(pass(9, { refused: 50 }), 0);
  t.equal(pass(5, { refused: 50 }), 1);
});

t.test('a kernel without SysRq gives a warning', async (t) => {
  const { pass, warnings } = stalledHost(t, {});
  pass(5, { refused: 50 });
  t.match(warnings, [/cannot be called: ENOENT/]);
});
