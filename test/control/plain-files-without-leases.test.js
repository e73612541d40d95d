import { existsSync } from 'node:fs';
import { join } from 'node:path';
import koffi from 'koffi';
import t from 'tap';

// Before uzram binds fcntl, F_SETLEASE is turned into an unknown command: EINVAL, as on a file system without leases.
const F_SETLEASE = 1024;
const { load } = koffi;
koffi.load = (name) => {
  const library = load(name);
  const func = (...declaration) => {
    const call = library.func(...declaration);
    if (!declaration[0].includes('fcntl(')) return call;
    return (fd, command, value) => call(fd, command === F_SETLEASE ? -1 : command, value);
  };
  return { func };
};
const { startTestControl, until } = await import('../support/control.js');

t.test('writes still act in order, and as often as they are made', async (t) => {
  const { shell, client, device, directory } = await startTestControl(t, 'files');
  t.notOk(existsSync(join(directory, 'zram-control/hot_add')));
  t.equal(await client.get('zram-control/hot_add'), '1\n');
  for (const algorithm of ['zstd', 'deflate', 'zstd', 'lz4hc']) {
    await shell(`echo 1 > reset; echo ${algorithm} > comp_algorithm; echo 1M >> disksize`);
    t.equal(await client.get('zram0/last_error'), '');
    t.same([device.codecs[0].name, device.sizeBytes], [algorithm, 2 ** 20]);
  }
  const compactions = t.capture(device, 'compact');
  for (let round = 0; round < 2; round++) {
    await shell('echo 1 > compact');
    await until(() => compactions().length === 1);
  }
});
