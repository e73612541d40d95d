import { existsSync, readdirSync } from 'node:fs';
import t from 'tap';
import { fuseSkipReason } from '../support/control.js';
import { startDaemon } from '../support/daemon.js';

t.test('each mode clears up after a killed daemon of either mode', { skip: fuseSkipReason() }, async (t) => {
  let daemon;
  for (const [index, mode] of ['fuse', 'fuse', 'files', 'files', 'fuse'].entries()) {
    await daemon?.stop('SIGKILL');
    const flags = ['--control-mode', mode, '--devices', index === 2 ? '2' : '1'];
    daemon = await startDaemon(t, flags, { directory: daemon?.directory });
    t.equal(await daemon.read('zram0/disksize'), '0\n', mode);
    t.equal(existsSync(`${daemon.control}/zram1`), index === 2);
    await daemon.write('zram0/disksize', '1M');
  }
  t.equal(await daemon.stop(), 0);
  t.same(existsSync(daemon.control) ? readdirSync(daemon.control) : [], []);
});
