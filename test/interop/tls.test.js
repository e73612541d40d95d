import { chmodSync, readFileSync, rmSync } from 'node:fs';
import t from 'tap';
import { runUzram, scratchDirectory, spawnDaemon, startDaemon, waitFor } from '../support/daemon.js';
import { KEY, makeAuthority, writeKeys } from '../transport/tls/files.js';
import { libnbd, needs, run } from './tools.js';

t.setTimeout(600_000);
const tools = needs('libnbd', 'nbdinfo', 'qemu-io');
const LISTEN = ['--size', '64M', '--listen', '127.0.0.1:0'];

async function startWithTls(t, flags) {
  const daemon = await startDaemon(t, [...LISTEN, ...flags]);
  const [, port] = await daemon.waitForLog(/listening on 127.0.0.1:(\d+) with TLS/);
  const image = `driver=nbd,host=127.0.0.1,port=${port},export=zram0,tls-creds=tls`;
  const qemu = (credentials, command) =>
    run('qemu-io', [
      '--object',
      `${credentials},id=tls,endpoint=client`,
      '--image-opts',
      image,
      '-c',
      command,
    ]);
  return { daemon, port, qemu };
}

/** The process that listens. */
async function findTlsProcess(port) {
  const local = `0100007F:${Number(port).toString(16).toUpperCase().padStart(4, '0')}`;
  const rows = readFileSync('/proc/net/tcp', 'utf8')
    .split('\n')
    .map((row) => row.trim().split(/\s+/));
  const inode = rows.find((row) => row[1] === local && row[3] === '0A')?.[9];
  const script = `find /proc/[0-9]*/fd -lname 'socket:\\[${inode}\\]' 2>/dev/null; true`;
  return inode && Number((await run('sh', ['-c', script])).split('/')[2]);
}

t.test('pre-shared keys, through the life of a daemon', tools, async (t) => {
  const folder = scratchDirectory(t);
  const keys = writeKeys(folder, 'keys.psk', `me:${KEY}\n`);
  const { daemon, port, qemu } = await startWithTls(t, ['--tls-psk', keys]);
  const info = (path) => run('nbdinfo', [`nbds://me@127.0.0.1:${port}/zram0?tls-psk-file=${path}`]);
  await qemu(`tls-creds-psk,dir=${folder},username=me`, 'write -P 7 0 8M');
  await run('qemu-io', ['-f', 'raw', '-c', 'read -P 7 0 8M', daemon.uri()]);
  const script = `
handle = connect(lambda handle: handle.set_uri_allow_local_file(True))
report([handle.get_tls_negotiated(), handle.pread(8 << 20, 0) == bytes([7]) * (8 << 20)])`;
  t.strictSame(await libnbd(`nbds://me@127.0.0.1:${port}/?tls-psk-file=${keys}`, script), [[true, true]]);
  await t.rejects(run('nbdinfo', [`nbd://127.0.0.1:${port}/`]));
  await daemon.waitForLog(/it did not ask for TLS/);
  const nextKeys = writeKeys(folder, 'next.psk', `me:ff${KEY}\n`);
  await t.rejects(info(nextKeys));
  await daemon.waitForLog(
    /dropping the TCP client 127.0.0.1: its TLS handshake with the key \S+me\S+ failed/,
  );
  t.match((await daemon.run('doctor')).stdout, /^ok +TCP +127.0.0.1:\d+ demands TLS and a key/m);

  const first = await findTlsProcess(port);
  t.not(first, daemon.pid, 'TLS has a process of its own');
  process.kill(first, 'SIGTERM');
  t.match(await info(keys), /with TLS/);
  t.equal(await findTlsProcess(port), first, 'which lasts as long as the daemon serves');
  process.kill(first, 'SIGKILL');
  await daemon.waitForLog(/the TLS process has ended[^]*listening on/);
  t.match(await info(keys), /with TLS/, 'and is replaced if it dies');

  rmSync(keys);
  t.match(await daemon.run('reload'), { code: 1, stderr: /cannot read .*keys.psk/ });
  await daemon.crash();
  await daemon.waitForLog(/cannot read .*keys.psk.*TCP is not served/);
  await run('qemu-io', ['-f', 'raw', '-c', 'read -P 7 0 8M', daemon.uri()]);
  t.match((await daemon.run('doctor')).stdout, /^warning +TCP +nothing listens on .*keys.psk/m);
  writeKeys(folder, 'keys.psk', readFileSync(nextKeys));
  t.match(await waitFor('the new key', () => info(nextKeys).catch(() => false)), /with TLS/);
  await daemon.stop();
  await waitFor('the port to be free', async () => !(await findTlsProcess(port)));
});

t.test('certificates', tools, async (t) => {
  const folder = scratchDirectory(t);
  const ours = makeAuthority(folder, 'ours');
  const flags = ['--tls-certificates', ours.issue('server', 'server'), '--tls-verify-peer'];
  const { daemon, port, qemu } = await startWithTls(t, flags);
  const info = (path) => run('nbdinfo', [`nbds://127.0.0.1:${port}/zram0?tls-certificates=${path}`]);
  const good = ours.issue('good', 'client');
  t.match(await info(good), /with TLS/);
  t.match(await qemu(`tls-creds-x509,dir=${good}`, 'read -P 0 0 1M'), /^read 1048576/);
  await t.rejects(info(ours.issue('expired', 'client', { isExpired: true })));
  await daemon.waitForLog(/CERT_HAS_EXPIRED/);
  await t.rejects(info(makeAuthority(folder, 'theirs').issue('foreign', 'client', { trusts: ours.home })));
});

t.test('bad files stop a start and fail a check, and an open one gets a warning', async (t) => {
  const keys = writeKeys(scratchDirectory(t), 'keys', 'me:xyz\n');
  const flags = [...LISTEN, '--tls-psk', keys];
  const check = () => runUzram(['serve', '--check', ...flags]);
  t.match(await check(), { code: 2, stderr: /keys:1: the key must be/ });
  const refused = spawnDaemon(t, flags);
  t.equal(await refused.exited, 1);
  t.match(refused.log(), /keys:1: the key must be/);
  chmodSync(writeKeys(keys, '', `me:${KEY}`), 0o644);
  t.match(await check(), { code: 0, stderr: /warning: other users can read the key file/ });
});
