import { freemem } from 'node:os';
import t from 'tap';
import { Reserve } from '../../../dist/supervisor/guard/reserve.js';
import { realTimeShare, wantedMinFreeKiB } from '../../../dist/host/sysctls.js';
import { freeMemoryBytes } from '../../../dist/linux/free-memory.js';
import { fakeHost } from '../../support/fake-host.js';
import { buddyInfo, zoneInfo } from '../../support/zones.js';

const MIB = 2 ** 20;
const ONE_ZONE = zoneInfo({ DMA32: [400] });

function startedReserve(root, readFreeBytes) {
  const reserve = new Reserve(() => true, root, readFreeBytes, 1 / 2);
  reserve.start();
  return reserve;
}

/** 16 GiB, of which DMA32 has an eighth. The function takes each zone's free MiB, and says whether the reserve is spent. */
function largeHost(t, minFreeMiB) {
  const { root, put } = fakeHost(t, {
    'proc/zoneinfo': zoneInfo({ DMA32: [2048, 56], Normal: [14336] }),
    'proc/sys/vm/min_free_kbytes': `${minFreeMiB * 1024}\n`,
    'proc/buddyinfo': '',
  });
  let freeBytes;
  const reserve = startedReserve(root, () => freeBytes);
  return (freeMiB) => {
    put({ 'proc/buddyinfo': buddyInfo(freeMiB) });
    freeBytes = Object.values(freeMiB).reduce((sum, mib) => sum + mib) * MIB;
    return reserve.isSpent();
  };
}

t.test('the reserve is what the daemon can still get from each zone', async (t) => {
  // Programs stop at 88 MiB in DMA32 and at 224 in Normal, and the daemon at 72 and 112.
  const isSpentWith = largeHost(t, 256);
  t.notOk(
    isSpentWith({ DMA32: 88, Normal: 112 }),
    'the pool has drained one zone while the other is swapped',
  );
  t.notOk(isSpentWith({ DMA32: 88, Normal: 0 }), 'zswap has emptied it');
  t.notOk(isSpentWith({ DMA32: 82, Normal: 0 }));
  t.ok(isSpentWith({ DMA32: 81, Normal: 0 }));
  t.ok(isSpentWith({ DMA32: 77, Normal: 116 }));
  t.notOk(isSpentWith({ DMA32: 0, Normal: 122 }));
  t.ok(isSpentWith({ DMA32: 88, Normal: 0, Movable: 0 }), 'with a new zone, only the sum can be trusted');
});

t.test('until the watermark has grown, the daemon keeps as much as on a small host', async (t) => {
  const isSpentWith = largeHost(t, 64);
  t.notOk(isSpentWith({ DMA32: 64, Normal: 34 }));
  t.ok(isSpentWith({ DMA32: 64, Normal: 33 }));
});

t.test('only swap is refused, and only at the bottom of the reserve', async (t) => {
  const { root, put } = fakeHost(t, {
    'proc/zoneinfo': ONE_ZONE,
    'proc/sys/vm/min_free_kbytes': '15360\n',
  });
  let freeBytes = MIB;
  const reserve = new Reserve(
    (name) => name === 'zram0',
    root,
    () => freeBytes,
    1 / 2,
  );
  const refusesSoon = (name) => Array.from({ length: 8 }, () => reserve.refuses(name)).at(-1);
  t.notOk(refusesSoon('zram0'), 'not before the kernel attaches');
  reserve.start();
  t.ok(refusesSoon('zram0'));
  t.notOk(refusesSoon('zram1'), 'a file system would lose data');
  freeBytes = 12 * MIB;
  t.notOk(reserve.refuses('zram0'), 'it relents at once');
  freeBytes--;
  t.ok(refusesSoon('zram0'));
  put({ 'proc/sys/vm/min_free_kbytes': '8192\n' });
  reserve.update();
  t.notOk(refusesSoon('zram0'), 'it follows a lowered watermark');
  freeBytes = MIB;
  reserve.stop();
  t.notOk(refusesSoon('zram0'), 'nor once the kernel has gone');
});

t.test('free CMA pages are no reserve', async (t) => {
  const { root, put } = fakeHost(t, {
    'proc/zoneinfo': ONE_ZONE,
    'proc/sys/vm/min_free_kbytes': '32768\n',
  });
  let freeBytes;
  const setFree = (otherMiB, cmaMiB) => {
    put({ 'proc/meminfo': `CmaTotal:  524288 kB\nCmaFree:    ${cmaMiB * 1024} kB\nHugePages_Total: 0\n` });
    freeBytes = (otherMiB + cmaMiB) * MIB;
  };
  setFree(100, 100);
  const reserve = startedReserve(root, () => freeBytes);
  const judge = (otherMiB, cmaMiB) => {
    setFree(otherMiB, cmaMiB);
    const refusals = Array.from({ length: 8 }, () => reserve.refuses('zram0'));
    return { isSpent: reserve.isSpent(), refuses: refusals.includes(true) };
  };
  t.same(judge(24, 24), { isSpent: false, refuses: false });
  t.same(judge(20, 15), { isSpent: true, refuses: true });
  t.same(judge(20, 300), { isSpent: true, refuses: false }, 'a pool that grows in CMA frees other pages');
  t.same(judge(5, 15), { isSpent: true, refuses: true });
});

t.test('a kernel that gives real-time tasks only a quarter leaves the daemon as much', async (t) => {
  const shares = [
    ['5.15.0-91-generic', '#101-Ubuntu SMP'],
    ['6.1.0-18-amd64', '#1 SMP PREEMPT_DYNAMIC Debian 6.1.76-1 (2024-02-01)'],
    ['6.1.21-v8+', '#1642 SMP PREEMPT'],
    ['6.2.16', '#1 SMP'],
    ['6.1.0-28-amd64', '#1 SMP PREEMPT_DYNAMIC Debian 6.1.119-1 (2024-11-22)'],
    ['6.1.116', '#1 SMP'],
    ['6.3.0', '#1 SMP'],
  ].map(([release, version]) => realTimeShare(release, version));
  t.same(shares, [0.25, 0.25, 0.25, 0.25, 0.5, 0.5, 0.5]);
  for (const share of [0.25, 0.5]) {
    const minFreeKiB = wantedMinFreeKiB(2048 * MIB, share);
    const { root } = fakeHost(t, { 'proc/sys/vm/min_free_kbytes': `${minFreeKiB}\n` });
    const reserve = new Reserve(() => true, root, freeMemoryBytes, share);
    reserve.start();
    const gapMiB = (reserve.floorBytes - minFreeKiB * 1024 * (1 - share)) / MIB;
    t.equal(gapMiB.toFixed(1), '9.6', 'between the floor and the end of the reserve');
  }
});

t.test('free memory is no more than what is available, give or take the reserves', async (t) => {
  t.ok(freeMemoryBytes() > MIB && freeMemoryBytes() < freemem() + 2048 * MIB);
});
