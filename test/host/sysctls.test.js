import { fakeKernel, MIB, OWN_SYSCTLS } from '../support/fake-kernel.js';
import t from 'tap';
import { addRunLink, removeRunLink } from '../../dist/host/saved-settings.js';
import { growMinFree, realTimeShare, restoreVmSettings, wantedMinFreeKiB } from '../../dist/host/sysctls.js';

const RAM_BYTES = 32 * 1024 * MIB;

t.test('the watermark grows no faster than memory can be had, and is put back', async (t) => {
  const kernel = await fakeKernel(t);
  const grow = async (availableKiB, lastingShare = 1 / 8) => {
    kernel.put({ 'proc/meminfo': `MemAvailable: ${availableKiB} kB\n` });
    await growMinFree(lastingShare, RAM_BYTES);
    return kernel.sysctls.min_free_kbytes;
  };
  const own = OWN_SYSCTLS.min_free_kbytes;
  await addRunLink('start-guard', '1000 2000');
  t.equal(await grow(9e6), own, 'not while a start guard has raised it');
  await removeRunLink('start-guard');
  t.same([await grow(0), await grow(20_000)], [own + 1024, own + 11_024]);
  t.equal(await grow(9e6), 12 * wantedMinFreeKiB(RAM_BYTES));
  t.equal(await grow(9e6, 1 / 2), 12 * wantedMinFreeKiB(RAM_BYTES), 'it is never lowered');
  t.equal(
    await grow(9e6, 1 / 200),
    RAM_BYTES / 1024 / 32 / realTimeShare(),
    'the reserve is a thirty-second of memory at most',
  );
  await restoreVmSettings();
  t.same(kernel.sysctls, OWN_SYSCTLS);
});
