import { freemem } from 'node:os';
import t from 'tap';
import { protectedBytes, Reserve } from '../../../dist/host/guard/reserve.js';
import { freeMemoryBytes } from '../../../dist/linux/free-memory.js';
import { hostPageBytes } from '../../../dist/linux/memory.js';
import { fakeHost } from '../fake-host.js';

const MIB = 2 ** 20;
const zone = (managed, protection) => `  managed  ${managed}\n  cma 0\n  protection: (${protection})\n`;

t.test('memory that the low zones keep back does not count as free', async (t) => {
  const zoneInfo = zone(3840, '0, 2900, 24000') + zone(750000, '0, 0, 21000') + zone(5400000, '0, 0, 0');
  t.equal(protectedBytes(zoneInfo), (3840 + 21000) * hostPageBytes);
});

t.test('only swap is refused, and only at the bottom of the reserve', async (t) => {
  const { root, put } = fakeHost(t, {
    'proc/zoneinfo': zone(100000, '0, 0'),
    'proc/sys/vm/min_free_kbytes': '15360\n',
  });
  let freeBytes = MIB;
  const reserve = new Reserve(
    (name) => name === 'zram0',
    root,
    () => freeBytes,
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

t.test('free memory is no more than what is available, give or take the reserves', async (t) => {
  t.ok(freeMemoryBytes() > MIB && freeMemoryBytes() < freemem() + 2048 * MIB);
});
