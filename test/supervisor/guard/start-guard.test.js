import { execFileSync, spawn } from 'node:child_process';
import * as fs from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import t from 'tap';
import {
  MLOCKALL_NUMBER,
  START_GUARD_PERL,
  undoKilledStartGuard,
} from '../../../dist/supervisor/guard/start-guard.js';
import { readKernelFile } from '../../../dist/linux/kernel-files.js';
import { waitFor } from '../../support/daemon.js';

const OWN_KIB = 20_000;
const LEFT_KIB = 8192;
const HIGHEST_KIB = OWN_KIB + 96 * 1024;
const isAlive = (pid) => Boolean(readKernelFile(`/proc/${pid}/cmdline`));

/** A host that swaps to us, with 50,000 KiB free, 40,000 cached, and a keeper that is real-time. */
function fakeHost(t, changes = {}) {
  const keeper = spawn('sleep', ['300']);
  t.teardown(() => keeper.kill());
  const root = t.testdir({
    run: {},
    proc: {
      swaps: '/dev/nbd0 partition 1 1 100\n',
      meminfo: '',
      vmstat: '',
      'sysrq-trigger': '',
      1: { status: '' },
      [keeper.pid]: { task: { [keeper.pid]: { children: '1 2 ' } } },
      self: { stat: `${'0 '.repeat(40)}2\n` },
      sys: { vm: { min_free_kbytes: `${OWN_KIB}\n` } },
    },
  });
  const state = { free: 50_000, cached: 40_000, cmaFree: 0, heap: 0, code: 0, kills: 3 };
  // In place and at one length, since the guard keeps the files open.
  const write = (path, text) => fs.writeFileSync(join(root, 'proc', path), text.padEnd(200), { flag: 'r+' });
  const change = (values) => {
    const { free, cached, cmaFree, heap, code, kills } = Object.assign(state, values);
    write('vmstat', `oom_kill ${kills}\n`);
    write(
      'meminfo',
      `MemTotal: 600000 kB\nMemFree: ${free} kB\nMemAvailable: ${free} kB\nActive(file): ${cached / 4} kB\n` +
        `Inactive(file): ${cached * 0.75} kB\nAnonPages: 1 kB\nCmaFree: ${cmaFree} kB\n`,
    );
    write('1/status', `RssAnon:\t ${heap} kB\nRssFile:\t ${code} kB\nRssShmem:\t 900000 kB\n`);
  };
  change(changes);
  const settingPath = join(root, 'proc/sys/vm/min_free_kbytes');
  const words = ['-e', START_GUARD_PERL, keeper.pid, MLOCKALL_NUMBER, root];
  return {
    root,
    keeper,
    change,
    awaitMinFree: (kib) =>
      waitFor(`a watermark of ${kib}`, () => parseInt(fs.readFileSync(settingPath, 'utf8'), 10) === kib),
    startGuard: () => Number(execFileSync('perl', words, { stdio: ['ignore', 'pipe', 'ignore'] })),
    minFree: () => parseInt(fs.readFileSync(settingPath, 'utf8'), 10),
    setMinFree: (kib) => fs.writeFileSync(settingPath, `${kib}\n`),
    leftovers: () => fs.readdirSync(join(root, 'run')),
  };
}

async function end(pid, signal) {
  process.kill(pid, signal);
  await waitFor('the guard to end', () => !isAlive(pid));
}

t.test('it holds what is free until it is told to end, or the keeper has', async (t) => {
  const host = fakeHost(t);
  const first = host.startGuard();
  t.equal(host.minFree(), 55_000);
  await end(first, 'SIGTERM');
  t.same([host.minFree(), host.leftovers()], [OWN_KIB, []]);

  const second = host.startGuard();
  host.keeper.kill('SIGKILL');
  await waitFor('the guard to end', () => !isAlive(second));
  t.same([host.minFree(), host.leftovers()], [OWN_KIB, []]);
});

t.test('it takes the file cache as that is freed, but leaves programs some', async (t) => {
  const host = fakeHost(t);
  const guard = host.startGuard();
  host.change({ free: 90_000, cached: 0 });
  await host.awaitMinFree(90_000 - LEFT_KIB);
  host.change({ free: 90_000 - LEFT_KIB });
  await sleep(300);
  t.equal(host.minFree(), 90_000 - LEFT_KIB, 'and no more once they have used that');
  host.change({ free: 40_000 });
  await host.awaitMinFree(44_000);
  await end(guard, 'SIGTERM');
});

t.test('however much programs free, it holds only what the successor still lacks', async (t) => {
  const host = fakeHost(t, { free: 200_000 });
  const guard = host.startGuard();
  t.equal(host.minFree(), HIGHEST_KIB);
  host.change({ heap: 20_000, code: 30_000 });
  await host.awaitMinFree(HIGHEST_KIB - 50_000);
  host.change({ heap: 80_000 });
  await host.awaitMinFree(OWN_KIB);
  await end(guard, 'SIGTERM');
});

t.test('it works on a kernel that does not list children', async (t) => {
  const host = fakeHost(t);
  fs.rmSync(join(host.root, `proc/${host.keeper.pid}`), { recursive: true });
  const guard = host.startGuard();
  t.equal(host.minFree(), 55_000);
  await end(guard, 'SIGTERM');
});

t.test('each kill by the kernel gives programs half of what it holds', async (t) => {
  const host = fakeHost(t, { free: 200_000 });
  const guard = host.startGuard();
  t.equal(host.minFree(), HIGHEST_KIB);
  host.change({ kills: 4 });
  await host.awaitMinFree(OWN_KIB + 48 * 1024);
  host.change({ kills: 5 });
  await host.awaitMinFree(OWN_KIB + 24 * 1024);
  await end(guard, 'SIGTERM');
});

t.test("it calls the OOM killer for a start that stalls, and holds the victim's memory", async (t) => {
  const host = fakeHost(t, { free: 10_000, cached: 0 });
  const guard = host.startGuard();
  t.equal(host.minFree(), OWN_KIB);
  await waitFor('the kill', () => readKernelFile(join(host.root, 'proc/sysrq-trigger')) === 'f');
  host.change({ free: 200_000, kills: 4 });
  await host.awaitMinFree(HIGHEST_KIB);
  await end(guard, 'SIGTERM');
});

t.test('free CMA pages do not count', async (t) => {
  const host = fakeHost(t, { cmaFree: 20_000 });
  const guard = host.startGuard();
  t.equal(host.minFree(), 33_000);
  await end(guard, 'SIGTERM');
});

t.test("after SIGKILL, the host's own value is put back", async (t) => {
  const host = fakeHost(t);
  const leaveRaised = async () => {
    await end(host.startGuard(), 'SIGKILL');
    await waitFor('its link', () => host.leftovers().length === 1);
  };
  await leaveRaised();
  t.equal(host.minFree(), 55_000);
  t.equal(await undoKilledStartGuard(host.root), true);
  t.same([host.minFree(), host.leftovers()], [OWN_KIB, []], 'by a daemon');
  t.equal(await undoKilledStartGuard(host.root), false);

  await leaveRaised();
  await end(host.startGuard(), 'SIGTERM');
  t.same([host.minFree(), host.leftovers()], [OWN_KIB, []], 'by the next guard');

  await leaveRaised();
  host.setMinFree(500_000);
  t.equal(await undoKilledStartGuard(host.root), false);
  t.same([host.minFree(), host.leftovers()], [500_000, []], "but not over someone else's");

  host.setMinFree(OWN_KIB);
  await leaveRaised();
  fs.writeFileSync(join(host.root, 'proc/swaps'), '');
  t.equal(host.startGuard(), 0);
  t.same([host.minFree(), host.leftovers()], [OWN_KIB, []], 'even by a guard that is not needed');
});
