import { spawnSync } from 'node:child_process';
import { createCipheriv } from 'node:crypto';
import t from 'tap';
import {
  bestCipherName,
  CIPHER_NAMES,
  nodeCipher,
  openSslCipher,
} from '../../../dist/device/writeback/cipher.js';
import { Region } from '../../../dist/linux/memory.js';
import { seededRandom } from '../../support/random.js';

const [KEY, NONCE, TAG, BYTES] = [0, 32, 44, 64];
const region = new Region(BYTES + 65536 + 16);
const other = new Region(80);
const at = (offset, length) => region.bytes.subarray(offset, offset + length);
const jobOf = (sizeBytes) => {
  const { address } = region;
  return [address + NONCE, address + BYTES, sizeBytes, address + TAG];
};

for (const name of CIPHER_NAMES) {
  for (const makeCipher of [openSslCipher, nodeCipher]) {
    t.test(
      `${makeCipher.name} gives what node:crypto gives for ${name}, and notices any change`,
      async (t) => {
        const random = seededRandom(1);
        const cipher = makeCipher(name);
        const withKey = (work) => cipher.withKey(region.address + KEY, work);
        for (const sizeBytes of [16, 1200, 4096, 65536]) {
          for (let offset = 0; offset < BYTES + sizeBytes + 16; offset++)
            region.bytes[offset] = random.between(0, 255);
          const plain = Buffer.from(at(BYTES, sizeBytes + 16));
          const model = createCipheriv(name, at(KEY, 32), at(NONCE, 12), { authTagLength: 12 });
          const expected = [model.update(at(BYTES, sizeBytes)), model.final(), plain.subarray(sizeBytes)];
          withKey(() => {
            // One key serves many objects.
            cipher.encrypt(other.address, other.address + 32, 48, other.address + 16);
            cipher.encrypt(...jobOf(sizeBytes));
          });
          t.ok(
            at(BYTES, sizeBytes + 16).equals(Buffer.concat(expected)) &&
              at(TAG, 12).equals(model.getAuthTag()),
          );

          const sealed = Buffer.from(region.bytes);
          const accepted = [KEY, NONCE + 11, TAG + 11, BYTES, BYTES + sizeBytes - 1].filter((offset) => {
            region.bytes[offset] ^= 1;
            const isAccepted = withKey(() => cipher.decrypt(...jobOf(sizeBytes)));
            sealed.copy(region.bytes);
            return isAccepted;
          });
          t.same(accepted, []);
          t.ok(withKey(() => cipher.decrypt(...jobOf(sizeBytes))) && at(BYTES, sizeBytes + 16).equals(plain));
        }
      },
    );
  }
}

t.test('AES is chosen only where the CPU has instructions for it', async (t) => {
  t.equal(bestCipherName('model\t: 1\nflags\t\t: fpu pclmulqdq sse2 aes\n'), 'aes-256-gcm');
  t.equal(bestCipherName('Features\t: fp asimd aes pmull sha1\n'), 'aes-256-gcm');
  t.equal(
    bestCipherName('Features\t: fp asimd evtstrm crc32 cpuid\n'),
    'chacha20-poly1305',
    'a Raspberry Pi 4',
  );
  t.equal(bestCipherName('flags\t\t: fpu vaes pclmulqdq\n'), 'chacha20-poly1305');
  t.equal(bestCipherName(''), 'chacha20-poly1305');
});

/** Prints what a script gives, in a new process that has `loadCipher`, `koffi` and `Region`. */
function runWithCipher(script) {
  const dist = new URL('../../../dist/', import.meta.url);
  const prelude = `
    import koffi from 'koffi';
    import { loadCipher } from '${dist}device/writeback/cipher.js';
    import { Region } from '${dist}linux/memory.js';`;
  const args = ['--input-type=module', '-e', prelude + script];
  const { stdout, stderr } = spawnSync(process.execPath, args, {
    encoding: 'utf8',
    cwd: import.meta.dirname,
  });
  return stdout + stderr;
}

t.test('a Node that does not export OpenSSL gets node:crypto, and one warning', async (t) => {
  const printed = runWithCipher(`
    const { load } = koffi;
    koffi.load = (path) => load(path ?? 'libc.so.6');
    for (const time of [1, 2]) loadCipher('aes-256-gcm', console.log);`);
  t.match(printed, /^this Node does not export OpenSSL[^\n]*\n$/);
});

// AES without its instructions keeps a key in another form, which the search would not find.
for (const name of new Set([bestCipherName(), 'chacha20-poly1305'])) {
  t.test(`${name} leaves no key on the heap`, async (t) => {
    const printed = runWithCipher(`
      import fs from 'node:fs';
      const own = new Region(4096);
      fs.readSync(fs.openSync('/dev/urandom'), own.bytes, 0, 32);
      const cipher = loadCipher('${name}', console.log);
      const [, start, end] = /^(\\w+)-(\\w+).*\\[heap\\]/m.exec(fs.readFileSync('/proc/self/maps', 'utf8'));
      const heap = Buffer.from(koffi.view(BigInt('0x' + start), parseInt(end, 16) - parseInt(start, 16)));
      const findKey = () => heap.includes(own.bytes.subarray(0, 16));
      const encrypt = () => cipher.encrypt(own.address + 32, own.address + 64, 1024, own.address + 44);
      console.log(cipher.withKey(own.address, () => (encrypt(), findKey())), findKey());`);
    t.equal(printed, 'true false\n');
  });
}
