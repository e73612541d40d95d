import { join } from 'node:path';
import { DEVICE_BYTES, fakeKernel, MIB, OWN_SYSCTLS } from '../support/fake-kernel.js';
import t from 'tap';
import { wantedMinFreeKiB } from '../../dist/host/sysctls.js';
import { systemClock } from '../../dist/linux/clock.js';
import { hostPageBytes } from '../../dist/linux/memory.js';
import { Word } from '../../dist/supervisor/guard/memory-guard.js';
import { Supervisor } from '../../dist/supervisor/supervisor.js';
import { waitFor } from '../support/daemon.js';
import { makeRig, turn } from '../support/device-rig.js';
import { FakeClock } from '../support/fake-clock.js';
import { PAGE } from '../support/pages.js';

const PATH = '/dev/nbd0';
const PLENTY_BYTES = 512 * MIB;
const FULL = { usedBytes: DEVICE_BYTES - MIB };

/** A hardened daemon with zram0. Its repairs are counted and have no effect. */
async function supervisedHost(t, { isRealTime = true } = {}) {
  const kernel = await fakeKernel(t);
  kernel.isRealTime = isRealTime;
  const clock = new FakeClock();
  for (const name of ['nowMs', 'after', 'pause']) t.capture(systemClock, name, clock[name].bind(clock));
  const rig = await makeRig(t, { pages: DEVICE_BYTES / PAGE });
  const devices = [{ name: 'zram0', device: rig.device, tiering: rig.tiering }];
  const [clients, repaired, log] = [[], [], { info: [], warn: [], error: [] }];
  const repair = (step) => [step, () => void repaired.push(step)];
  const hardening = { repairs: Object.fromEntries(['realTime', 'oomImmunity'].map(repair)) };
  const supervisor = new Supervisor({
    clients: () => clients,
    devices: () => devices,
    hardening,
    trackingOf: () => false,
    zswap: { socketPath: join(t.testdirName, 'nbd.sock'), mode: 'no' },
    log: Object.fromEntries(Object.entries(log).map(([level, lines]) => [level, (line) => lines.push(line)])),
  });
  t.teardown(() => supervisor.stop());
  const host = {
    ...{ kernel, rig, devices, clients, hardening, repaired, log, supervisor },
    /** This makes the first tick. */
    async attach(state, path = PATH, exportName = 'zram0') {
      kernel.connect(path, exportName, state);
      const attachmentId = kernel.deviceAt(path).id;
      clients.push({ pid: attachmentId, exportName });
      supervisor.addAttachment({ path, attachmentId, exportName });
      await turn();
    },
    async tick(count = 1) {
      for (; count > 0; count--) {
        clock.advance(1000);
        await turn();
      }
    },
    /** Without checking afresh. */
    has: (kind, exportName) => supervisor.conditions.find(kind, exportName) !== undefined,
  };
  return host;
}

t.test('a real-time daemon gets its reserve when the kernel attaches, until it detaches', async (t) => {
  const { kernel, supervisor, attach, tick, log } = await supervisedHost(t);
  kernel.setFreeBytes(MIB);
  await attach({}, '/dev/nbd1', 'unknown');
  await tick(3);
  t.same([kernel.sysctls, supervisor.reserve.isSpent()], [OWN_SYSCTLS, false]);
  await attach();
  t.same([kernel.sysctls.min_free_kbytes, supervisor.reserve.isSpent()], [wantedMinFreeKiB(), true]);
  kernel.disconnect(PATH);
  await tick();
  t.equal(supervisor.reserve.isSpent(), false);
  await attach();
  t.equal(supervisor.reserve.isSpent(), true, 'and again with the next device');
  t.same(log.error, []);
});

t.test('without real time there is no reserve, until the daemon gets it', async (t) => {
  const { kernel, supervisor, attach, tick } = await supervisedHost(t, { isRealTime: false });
  kernel.setFreeBytes(MIB);
  await attach({ swap: {} });
  t.same([kernel.sysctls, supervisor.reserve.refuses('zram0')], [OWN_SYSCTLS, false]);
  kernel.isRealTime = true;
  await tick();
  t.equal(supervisor.reserve.refuses('zram0'), true);
});

t.test('one timer serves all devices, and ends with the last of them or at a stop', async (t) => {
  const { kernel, supervisor, attach, tick, repaired } = await supervisedHost(t);
  const repairsIn = async (ticks) => {
    repaired.length = 0;
    await tick(ticks);
    return repaired.length;
  };
  kernel.setHardening({ oomImmunity: false });
  await attach();
  await attach({}, '/dev/nbd1');
  t.equal(await repairsIn(12), 4, 'the hardening is checked at every third tick');
  kernel.disconnect(PATH);
  t.equal(await repairsIn(12), 4);
  kernel.disconnect('/dev/nbd1');
  t.equal(await repairsIn(12), 0);
  await attach();
  t.equal(await repairsIn(12), 4);
  supervisor.stop();
  t.equal(await repairsIn(12), 0);
});

t.test('the watchdog gets a beat at each tick, and ends with the last device or at a stop', async (t) => {
  const { kernel, supervisor, attach, tick } = await supervisedHost(t);
  const wordOfEach = (name) => kernel.watchdogs.map(({ words }) => words[Word[name]]);
  await attach();
  await tick(2);
  t.same([wordOfEach('beat'), wordOfEach('stop')], [[3], [0]]);
  kernel.disconnect(PATH);
  await tick();
  await attach();
  t.same(wordOfEach('stop'), [1, 0]);
  supervisor.stop();
  t.same(wordOfEach('stop'), [1, 1]);
});

t.test('a tick notices swap, then restores the watermark, and then sets the reserve by it', async (t) => {
  const { kernel, supervisor, attach, tick, log, repaired } = await supervisedHost(t);
  await attach();
  const { floorBytes } = supervisor.reserve;
  kernel.setSysctl('min_free_kbytes', 10);
  kernel.setHardening({ oomImmunity: false });
  kernel.change(PATH, { swap: {} });
  await tick();
  t.same([kernel.sysctls.min_free_kbytes, supervisor.reserve.floorBytes], [wantedMinFreeKiB(), floorBytes]);
  await waitFor('the warning', () =>
    log.warn.some((line) => line.includes('min_free_kbytes was lowered to 10')),
  );
  t.same(repaired, ['oomImmunity'], 'new swap has the hardening checked at once');
  kernel.setSysctl('min_free_kbytes', 2 * wantedMinFreeKiB());
  await tick();
  t.equal(supervisor.reserve.floorBytes, 2 * floorBytes);
});

t.test('capacity is checked at every tenth tick, and never at the first', async (t) => {
  const { kernel, attach, tick, has } = await supervisedHost(t);
  await attach({ swap: FULL });
  await tick(8);
  t.notOk(has('swapFull', 'zram0'));
  await tick();
  t.ok(has('swapFull', 'zram0'));
  kernel.change(PATH, { swap: {} });
  await tick(9);
  t.ok(has('swapFull', 'zram0'));
  await tick();
  t.notOk(has('swapFull', 'zram0'));
});

t.test('a long queue is noticed at the first tick, and its remedy at the next', async (t) => {
  const { kernel, attach, tick, has } = await supervisedHost(t);
  await attach({ swap: {} });
  t.ok(await waitFor('the warning', () => has('queue', 'zram0')));
  kernel.put({ 'sys/block/nbd0/queue/nr_requests': '1\n' });
  await tick();
  t.ok(await waitFor('its end', () => !has('queue', 'zram0')));
});

t.test('while the reserve is spent, the defences go on and the other checks wait', async (t) => {
  const { kernel, attach, tick, has, repaired, clients } = await supervisedHost(t);
  kernel.setFreeBytes(MIB);
  kernel.setHardening({ oomImmunity: false });
  await attach({ swap: FULL });
  kernel.setSysctl('min_free_kbytes', 10);
  clients.length = 0;
  await tick(31);
  t.equal(kernel.sysctls.min_free_kbytes, wantedMinFreeKiB());
  t.ok(has('connection', 'zram0'));
  t.same([repaired, has('swapFull', 'zram0'), has('queue', 'zram0')], [[], false, false]);
  kernel.setFreeBytes(PLENTY_BYTES);
  await tick(30);
  await waitFor('the queue to be checked', () => has('queue', 'zram0'));
  t.same([repaired[0], has('swapFull', 'zram0')], ['oomImmunity', true]);
});

t.test('lost real time is taken again at the next tick, even with the reserve spent', async (t) => {
  const { kernel, attach, tick, repaired } = await supervisedHost(t);
  kernel.setFreeBytes(MIB);
  await attach({ swap: {} });
  kernel.isRealTime = false;
  kernel.setHardening({ realTime: false });
  await tick();
  t.same(repaired, ['realTime']);
});

t.test('the OOM killer is called when swap keeps refusing a host that has no memory', async (t) => {
  const { kernel, rig, supervisor, attach, tick, log } = await supervisedHost(t);
  const page = Buffer.alloc(PAGE, 'swapped');
  rig.refuseAllocation = () => supervisor.reserve.refuses('zram0');
  await attach({ swap: {} });
  kernel.setFreeBytes(MIB);
  for (let second = 0; second < 8; second++) {
    await rig.write(hostPageBytes, page);
    await tick();
  }
  t.equal(kernel.read('proc/sysrq-trigger'), 'f');
  t.match(log.warn.join(), /swap has no room for more: calling the kernel's OOM killer/);
});

t.test('a defence that cannot start is a warning, and the others work', async (t) => {
  const { kernel, supervisor, attach, tick, has, log } = await supervisedHost(t);
  kernel.remove('proc/sysrq-trigger');
  await attach();
  t.match(log.warn, [/as swap, the daemon can hang the host: .*sysrq-trigger/]);
  t.ok(has('defences') && supervisor.reserve.floorBytes > 0);
  kernel.disconnect(PATH);
  await tick();
  t.notOk(has('defences'));
});

t.test('a watermark that cannot be raised is a problem only once there is swap', async (t) => {
  const { kernel, supervisor, attach, tick, log } = await supervisedHost(t);
  kernel.remove('proc/sys/vm/min_free_kbytes');
  await attach();
  t.same(supervisor.conditions.list(), []);
  kernel.change(PATH, { swap: {} });
  await tick();
  t.match(log.error, [/can hang the host: cannot raise vm.min_free_kbytes/]);
});

t.test('checks that throw or reject are logged, and stop neither the others nor the timer', async (t) => {
  const { kernel, devices, hardening, attach, tick, has, log } = await supervisedHost(t);
  const broken = (what) =>
    new Proxy(
      {},
      {
        get() {
          throw new Error(`broken ${what}`);
        },
      },
    );
  devices.push({ name: 'zram1', device: broken('device') });
  hardening.repairs = broken('repair');
  kernel.setHardening({ oomImmunity: false });
  await attach({ swap: FULL });
  await tick(9);
  kernel.setSysctl('min_free_kbytes', 10);
  await tick();
  t.same([kernel.sysctls.min_free_kbytes, has('swapFull', 'zram0')], [wantedMinFreeKiB(), true]);
  for (const what of ['device', 'repair'])
    t.ok(log.error.includes(`a check of the daemon's health failed: broken ${what}`), what);
});

t.test('a device in use that has lost its connection is a problem, unless it gets another', async (t) => {
  const { supervisor, clients, attach, tick, has, log } = await supervisedHost(t);
  await attach({ mountPoint: '/mnt' });
  supervisor.isReconnecting = (path) => path === PATH;
  clients.length = 0;
  await tick();
  t.notOk(has('connection', 'zram0'));
  supervisor.isReconnecting = () => false;
  await tick();
  t.match(log.error, [/nbd0 was disconnected from zram0 while mounted on \/mnt/]);
});

t.test('listing the conditions checks afresh, and repairs nothing', async (t) => {
  const { kernel, supervisor, attach, repaired } = await supervisedHost(t);
  const kinds = () => supervisor.listConditions().map(({ kind }) => kind);
  await attach();
  kernel.change(PATH, { swap: FULL });
  kernel.setSysctl('min_free_kbytes', 10);
  kernel.setHardening({ oomImmunity: false });
  t.ok(kinds().includes('swapFull'));
  kernel.change(PATH, { swap: {} });
  t.notOk(kinds().includes('swapFull'));
  await waitFor('the queue to be checked', () => kinds().includes('queue'));
  t.same([repaired, kernel.sysctls.min_free_kbytes], [[], 10]);
});

t.test('swap on a partition is a warning for as long as it lasts', async (t) => {
  const { kernel, attach, tick, has, log } = await supervisedHost(t);
  await attach();
  kernel.put({ 'sys/block/nbd0/nbd0p1/start': '2048\n' });
  kernel.change(PATH, { swap: { node: '/dev/nbd0p1' } });
  await tick();
  t.match(log.warn, [/nbd0p1 is swap on a partition/]);
  t.ok(has('defences', 'zram0'));
  kernel.change(PATH, { swap: undefined });
  await tick();
  t.notOk(has('defences', 'zram0'));
});

t.test('the pages that swap leaves are freed at its end, also with the reserve spent', async (t) => {
  const { kernel, rig, supervisor, attach, tick, log } = await supervisedHost(t);
  const endSwap = async () => {
    kernel.change(PATH, { swap: undefined });
    supervisor.listConditions();
    t.equal(supervisor.freeingCount, 1);
    await waitFor('the pages to be freed', () => supervisor.freeingCount === 0);
    await turn();
  };
  await rig.write(hostPageBytes - 10, Buffer.from('SWAPSPACE2'));
  const headerBytes = rig.stats.originalBytes;
  await attach({ swap: {} });
  await endSwap();
  t.same(log.info, [], 'nothing is said of swap that held nothing');

  kernel.change(PATH, { swap: {} });
  await tick();
  await rig.write(hostPageBytes, Buffer.alloc(16 * PAGE, 'swapped'));
  await tick(3);
  t.equal(rig.stats.originalBytes, headerBytes + 16 * PAGE);
  kernel.setFreeBytes(MIB);
  await endSwap();
  t.equal(rig.stats.originalBytes, headerBytes);
  t.same(log.info, ['/dev/nbd0 is no longer swap: freed the 64 KiB that it left in zram0']);
});
