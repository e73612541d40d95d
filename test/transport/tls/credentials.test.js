import { chmodSync, copyFileSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { readCredentials } from '../../../dist/transport/tls/credentials.js';
import { scratchDirectory } from '../../support/daemon.js';
import { KEY, makeAuthority, writeKeys } from './files.js';

const folder = scratchDirectory(t);
const readKeys = (text) => readCredentials({ pskPath: writeKeys(folder, 'keys', text) });

t.test('a key file means the same however it was saved', async (t) => {
  const text = `zoë:${KEY}\n#613a62:${KEY.slice(32)}\n`;
  const utf16 = Buffer.from(`\uFEFF${text}`, 'utf16le');
  const loose = `# keys: two\n\n  zoë : ${KEY.toUpperCase()} \n#613a62:${KEY.slice(32)}`;
  for (const saved of [
    text,
    `\uFEFF${text}`,
    text.replaceAll('\n', '\r\n'),
    utf16,
    Buffer.from(utf16).swap16(),
    loose,
  ]) {
    const { keys, warnings } = readKeys(saved);
    t.strictSame(
      [...keys].map(([name, key]) => `${name}=${key.toString('hex')}`),
      [`zoë=${KEY}`, `a:b=${KEY.slice(32)}`],
    );
    t.strictSame(warnings, []);
  }
});

t.test('a bad key file is refused with its line, and never quoted', async (t) => {
  for (const [text, expected] of [
    ['', /keys holds no key/],
    [KEY, /keys:1: expected name:hexkey$/],
    [`a:${KEY}\nb:${KEY}0`, /keys:2: the key must be pairs of hexadecimal digits$/],
    ['a:', /keys:1: the key must be pairs/],
    [`a:${KEY}\na:00${KEY}`, /keys:2: an earlier line gives this name another key$/],
    [`a:${KEY.repeat(17)}`, /over 512 bytes$/],
    [`${'a'.repeat(257)}:${KEY}`, /over 256 bytes$/],
    [Buffer.from(`zoë:${KEY}`, 'latin1'), /keys:1: the text is not UTF-8$/],
  ]) {
    t.throws(() => readKeys(text), expected);
  }
  t.throws(() => readCredentials({ pskPath: folder }), /it is not a file/);
  t.throws(() => readCredentials({ pskPath: join(folder, 'none') }), /there is no such file/);
  t.match(readKeys('a:0011').warnings, [/keys:1: .* can be guessed/]);
  chmodSync(join(folder, 'keys'), 0o640);
  t.match(readKeys(`a:${KEY}`).warnings, [/other users can read the key file .*keys \(mode 0640\)/]);
});

t.test('each fault in a folder of certificates names its file', async (t) => {
  const authority = makeAuthority(folder, 'ca');
  const [good, old] = [
    authority.issue('good', 'server'),
    authority.issue('old', 'server', { isExpired: true }),
  ];
  const read = (certificatesPath, verifyPeer = true) => readCredentials({ certificatesPath, verifyPeer });
  t.strictSame(read(good).warnings, []);
  chmodSync(join(old, 'server-key.pem'), 0o644);
  t.match(read(old).warnings, [/other users can read .*server-key.pem/, /server-cert.pem expired on Jan +1/]);
  const garble = (path) =>
    writeFileSync(path, readFileSync(path, 'utf8').replace(/(?<=-----\n)..../, 'AAAA'));
  for (const [name, spoil, expected] of [
    ['ca-crl.pem', garble, /ca-crl.pem is damaged/],
    ['ca-cert.pem', (path) => writeFileSync(path, ''), /ca-cert.pem holds no certificate/],
    ['ca-cert.pem', rmSync, /cannot read .*ca-cert.pem.*no such file/],
    ['server-key.pem', (path) => copyFileSync(join(old, 'server-key.pem'), path), /is not the key of/],
    ['server-cert.pem', garble, /server-cert.pem is damaged/],
  ]) {
    spoil(join(good, name));
    t.throws(() => read(good), expected);
    if (name.startsWith('ca-')) t.ok(read(good, false), 'which matters only for checking clients');
  }
});
