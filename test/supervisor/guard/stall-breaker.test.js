import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { StallBreaker } from '../../../dist/supervisor/guard/stall-breaker.js';
import { hostPageBytes } from '../../../dist/linux/memory.js';
import { fakeHost } from '../../support/fake-host.js';

const memoryWith = (availableKiB) => ({
  'proc/meminfo': `MemTotal: 1000000 kB\nMemAvailable: ${availableKiB} kB\n`,
});

function stalledHost(t, files = { 'proc/sysrq-trigger': '' }) {
  const host = fakeHost(t, { ...memoryWith(0), 'proc/vmstat': 'oom_kill 0\n', ...files });
  const writes = { requests: 0, refused: 0, poolBytes: 0, savedBytes: 0 };
  const warnings = [];
  const breaker = new StallBreaker((message) => warnings.push(message), host.root);
  breaker.tick({ ...writes });
  /** Lets seconds pass, each with this many writes. Returns the number of calls so far. */
  const pass = (seconds, { accepted = 0, refused = 0, grownKiB = 0, savedKiB = 0 }) => {
    for (let second = 0; second < seconds; second++) {
      writes.requests += accepted + refused;
      writes.refused += refused;
      writes.poolBytes += grownKiB * 1024;
      writes.savedBytes += savedKiB * 1024;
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

t.test(
  'nobody is killed while zswap gains memory, but pages that go in and out of it gain none',
  async (t) => {
    const { pass, put, warnings } = stalledHost(t);
    const passWith = (zswappedKiB) => {
      const zswap = `Zswap: ${zswappedKiB / 2} kB\nZswapped: ${zswappedKiB} kB\n`;
      put({ 'proc/meminfo': memoryWith(0)['proc/meminfo'] + zswap });
      pass(1, { refused: 50 });
    };
    for (let second = 1; second <= 30; second++) passWith(second * 1024);
    t.same(warnings, []);
    for (let second = 1; second <= 5; second++) passWith((30 - (second % 2) * 10) * 1024);
    t.equal(warnings.length, 1);
  },
);

t.test('nobody is killed while a pool grows and frees memory by that', async (t) => {
  const killsIn = (seconds, each) => stalledHost(t).pass(seconds, { accepted: 50, refused: 50, ...each });
  t.equal(killsIn(60, { grownKiB: 3000, savedKiB: 3000 }), 0);
  t.equal(killsIn(6, { grownKiB: 3000 }), 1, 'incompressible pages free nothing');
  t.equal(killsIn(6, { savedKiB: 3000 }), 1, 'a pool at its limit only groups');
  t.equal(killsIn(6, { grownKiB: 30, savedKiB: 30 }), 1, 'a trickle is no relief');
  const { pass, warnings } = stalledHost(t);
  for (const kib of [3000, -3000, 3000, -3000, 3000, -3000, 3000])
    pass(1, { refused: 50, grownKiB: kib, savedKiB: kib });
  t.equal(warnings.length, 1, 'nor are pages that go in and out');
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

t.test('nobody is killed while pages reach other swap, or are about to', async (t) => {
  const killsIn = (seconds, { filledKiB = 0, elsewhereKiB = () => 0 }) => {
    const { root, put } = fakeHost(t, { ...memoryWith(0), 'proc/sysrq-trigger': '' });
    const warnings = [];
    const breaker = new StallBreaker((message) => warnings.push(message), root);
    const refusersBytes = 40 * 2 ** 20;
    for (let second = 0; second <= seconds; second++) {
      const outBytes = second * refusersBytes + elsewhereKiB(second) * 1024;
      put({ 'proc/vmstat': `pswpout ${Math.floor(outBytes / hostPageBytes)}\n` });
      const spill = { filledBytes: second * filledKiB * 1024, refusersBytes };
      breaker.tick({ requests: 1 + second * 50, refused: second * 50, poolBytes: 0, spill });
    }
    return warnings.length;
  };
  t.equal(killsIn(60, { filledKiB: 1024 }), 0);
  t.equal(killsIn(60, { elsewhereKiB: (second) => second * 1024 }), 0);
  t.equal(killsIn(6, {}), 1, 'but other swap that nothing reaches is no reason to hang');
  t.equal(killsIn(9, { elsewhereKiB: (second) => (second % 2) * 4096 }), 1, 'nor are writes on their way');
});

t.test('a kernel without SysRq gives a warning', async (t) => {
  const { pass, warnings } = stalledHost(t, {});
  pass(5, { refused: 50 });
  t.match(warnings, [/cannot be called: ENOENT/]);
});

/** Lets seconds pass on a host with a pool of 500 MiB, to which no write is refused. Returns the warnings. */
function thrash(t, seconds, differences) {
  const host = {
    availableMiB: 0,
    cacheMiB: 4,
    swappableMiB: 20,
    rereadPages: 9000,
    swappedPages: 30,
    pool: 'private',
    ...differences,
  };
  const { root, put } = fakeHost(t, {
    'proc/sysrq-trigger': '',
    'proc/self/status': `RssAnon: ${(host.pool === 'private' ? 530 : 30) * 1024} kB\n`,
    'proc/meminfo':
      `MemTotal: 1000000 kB\nMemAvailable: ${host.availableMiB * 1024} kB\n` +
      `Shmem: ${host.pool === 'private' ? 0 : 500 * 1024} kB\nMlocked: 40960 kB\n` +
      `Unevictable: ${(host.pool === 'unevictable' ? 540 : 40) * 1024} kB\n` +
      `Inactive(anon): ${((host.pool === 'unevictable' ? 30 : 530) + host.swappableMiB) * 1024} kB\nInactive(file): ${host.cacheMiB * 1024} kB\n`,
  });
  const warnings = [];
  const breaker = new StallBreaker((message) => warnings.push(message), root);
  for (let second = 0; second <= seconds; second++) {
    const kills = host.killsEverySeconds ? Math.floor(second / host.killsEverySeconds) : 0;
    put({
      'proc/vmstat':
        `workingset_refault_file ${second * host.rereadPages}\npswpin ${second * host.swappedPages}\n` +
        `oom_kill ${kills}\n`,
    });
    breaker.tick({ requests: 1000, refused: 0, poolBytes: 500 * 2 ** 20 });
  }
  return warnings;
}

t.test('a host that the pool has filled does not thrash for long', async (t) => {
  t.same(thrash(t, 14), []);
  t.same(thrash(t, 15), [
    "the host is out of memory and has nothing left to swap: calling the kernel's OOM killer",
  ]);
  t.equal(thrash(t, 35).length, 1, 'one victim at a time');
  t.equal(thrash(t, 36).length, 2);
});

t.test('a pool in shared memory is not taken for what programs could swap', async (t) => {
  for (const pool of ['shared', 'unevictable']) {
    t.equal(thrash(t, 15, { pool }).length, 1, pool);
    t.same(thrash(t, 15, { pool, swappableMiB: 501 }), []);
  }
});

t.test("rereading files is no cause to kill where it is not the pool's doing, or work goes on", async (t) => {
  t.same(thrash(t, 60, { availableMiB: 30 }), [], 'there is memory');
  t.same(thrash(t, 60, { swappableMiB: 501 }), [], 'programs hold more than the pool');
  t.same(thrash(t, 60, { swappedPages: 100 }), [], 'swap is at work');
  t.same(thrash(t, 60, { rereadPages: 1000, swappedPages: 0 }), [], 'little is reread');
  t.same(thrash(t, 60, { cacheMiB: 3000 }), [], 'the cache holds most of it');
  t.same(thrash(t, 60, { killsEverySeconds: 15 }), [], 'the kernel kills by itself');
});
