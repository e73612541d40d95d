import { freemem } from 'node:os';
import t from 'tap';
import { protectedBytes, Reserve } from '../../../dist/daemon/swap/reserve.js';
import { freeMemoryBytes } from '../../../dist/linux/free-memory.js';
import { hostPageBytes } from '../../../dist/linux/memory.js';
import { fakeHost } from './fake-host.js';

const MIB = 2 ** 20;
const zone = (managed, protection) => `  managed  ${managed}\n  cma 0\n  protection: (${protection})\n`;

t.test('memory that the low zones keep back does not count as free', async (t) => {
  const zoneInfo = zone(3840, '0, 2900, 24000') + zone(750000, '0, 0, 21000') + zone(5400000, '0, 0, 0');
  t.equal(protectedBytes(zoneInfo), (3840 + 21000) * hostPageBytes);
});

t.test('only swap is refused, and only at the bottom of the reserve', async (t) => {
  const { root, put } = fakeHost(t, {
    'sys/block/nbd0/pid': '40\n',
    'sys/block/nbd1/pid': '41\n',
    'proc/zoneinfo': zone(100000, '0, 0'),
    'proc/sys/vm/min_free_kbytes': '15360\n',
    'proc/swaps': 'Filename Type Size Used Priority\n',
  });
  let [freeBytes, nowMs] = [MIB, 0];
  const reserve = new Reserve(
    root,
    () => freeBytes,
    () => nowMs,
  );
  const refusesSoon = (name) => Array.from({ length: 8 }, () => reserve.refuses(name)).at(-1);
  t.notOk(refusesSoon('zram0'), 'not before the kernel attaches');
  reserve.noteAttachment({ path: '/dev/nbd0', clientPid: 40, exportName: 'zram0' });
  reserve.noteAttachment({ path: '/dev/nbd1', clientPid: 41, exportName: 'zram1' });
  t.notOk(refusesSoon('zram0'), 'nor before swapon');

  put({ 'proc/swaps': 'Filename Type Size Used Priority\n/dev/nbd0 partition 1024 0 100\n' });
  nowMs += 1000;
  t.ok(refusesSoon('zram0'));
  t.notOk(refusesSoon('zram1'), 'a file system would lose data');
  freeBytes = 12 * MIB;
  t.notOk(reserve.refuses('zram0'), 'it relents at once');
  freeBytes--;
  t.ok(refusesSoon('zram0'));
  put({ 'proc/sys/vm/min_free_kbytes': '8192\n' });
  nowMs += 1000;
  t.notOk(refusesSoon('zram0'), 'it follows a lowered watermark');
  freeBytes = MIB;
  put({ 'sys/block/nbd0/pid': '99\n' });
  nowMs += 1000;
  t.notOk(refusesSoon('zram0'), "nor is another server's swap taken for ours");
  t.ok(reserve.hasKernelClient());
  put({ 'sys/block/nbd1/pid': '98\n' });
  t.notOk(reserve.hasKernelClient());
});

t.test('free memory is no more than what is available, give or take the reserves', async (t) => {
  t.ok(freeMemoryBytes() > MIB && freeMemoryBytes() < freemem() + 2048 * MIB);
});
