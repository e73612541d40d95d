import { closeSync, readSync } from 'node:fs';
import t from 'tap';
import { isFuseMounted, mountWithHelper, unmountWithHelper } from '../../dist/linux/fuse-mount.js';
import { decodeRequest, Opcode, REQUEST_BUFFER_BYTES } from '../../dist/linux/fuse-protocol.js';
import { fuseSkipReason } from '../support/control.js';
import { scratchDirectory } from '../support/daemon.js';

t.test('the helper mounts, hands /dev/fuse over, and unmounts', { skip: fuseSkipReason() }, async (t) => {
  const directory = scratchDirectory(t);
  const fd = await mountWithHelper(directory, 'trial');
  const request = Buffer.alloc(REQUEST_BUFFER_BYTES);
  readSync(fd, request);
  closeSync(fd);
  t.equal(decodeRequest(request).opcode, Opcode.init);
  t.ok(await isFuseMounted(directory, 'trial'));
  await unmountWithHelper(directory);
  t.notOk(await isFuseMounted(directory, 'trial'));
  await t.rejects(mountWithHelper(`${directory}/missing`, 'trial'), { message: /fusermount3: .*missing/ });
});
