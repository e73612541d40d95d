import { once } from 'node:events';
import { closeSync, readFileSync, readdirSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { connect } from 'node:net';
import t from 'tap';
import { MAX_SOCKET_PATH_BYTES, createSocketFile } from '../../dist/linux/unix-sockets.js';
import { scratchDirectory } from '../support/daemon.js';

t.test('the socket is private and listening, whatever the umask, up to the longest path', async (t) => {
  const folder = scratchDirectory(t);
  const umask = process.umask(0);
  t.teardown(() => process.umask(umask));
  for (const path of [`${folder}/s`, `${folder}/`.padEnd(MAX_SOCKET_PATH_BYTES, 'x')]) {
    const file = await createSocketFile(path);
    t.equal(statSync(path).mode & 0o777, 0o600);
    const client = connect(path);
    await once(client, 'connect');
    client.destroy();
    closeSync(file.fd);
    await file.remove();
    t.same(readdirSync(folder), []);
  }
});

t.test('a failure names the path and the cause, and leaves everything as it was', async (t) => {
  const folder = scratchDirectory(t);
  writeFileSync(`${folder}/file`, 'keep');
  for (const [path, code, cause] of [
    [`${folder}/file`, 'EADDRINUSE', 'already in use'],
    [`${folder}/missing/s`, 'ENOENT', 'no such file'],
    [`${folder}/file/s`, 'ENOTDIR', 'not a directory'],
    [`${folder}/${'é'.repeat(54)}`, 'ENAMETOOLONG', 'at most 107'],
  ]) {
    await t.rejects(createSocketFile(path), { code, message: new RegExp(`${path}: .*${cause}`) });
  }
  t.same([readdirSync(folder), readFileSync(`${folder}/file`, 'utf8')], [['file'], 'keep']);
});

t.test("remove spares a successor's file", async (t) => {
  const path = `${scratchDirectory(t)}/s`;
  const file = await createSocketFile(path);
  rmSync(path);
  writeFileSync(path, 'successor');
  await file.remove();
  closeSync(file.fd);
  t.equal(readFileSync(path, 'utf8'), 'successor');
});
