import { readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import type * as NodeCrypto from 'node:crypto';
import koffi from 'koffi';
import { ErrnoError } from '../../linux/errno.js';
import { type Address, PAGE_BYTES, Region } from '../../linux/memory.js';

export const KEY_BYTES = 32;
export const NONCE_BYTES = 12;
export const TAG_BYTES = 12;

/** The shared state names a cipher by its place here. */
export const CIPHER_NAMES = ['aes-256-gcm', 'chacha20-poly1305'] as const;
export type CipherName = (typeof CIPHER_NAMES)[number];

/** An authenticated cipher that works in place. */
export interface Cipher {
  /** The other two work only within this. A cipher's own memory can be swapped, so it holds a key no longer. */
  withKey<Result>(key: Address, work: () => Result): Result;
  encrypt(nonce: Address, bytes: Address, sizeBytes: number, tag: Address): void;
  /** False if the tag does not fit. The bytes are then of no use. */
  decrypt(nonce: Address, bytes: Address, sizeBytes: number, tag: Address): boolean;
}

/** Without instructions for both of its halves, AES-GCM is slow, and its timing depends on the key. */
export function bestCipherName(cpuInfo = readFileSync('/proc/cpuinfo', 'latin1')): CipherName {
  const features = /^(?:flags|Features)\s*:(.*)/m.exec(cpuInfo)?.[1].split(' ') ?? [];
  const multiplies = features.includes('pclmulqdq') || features.includes('pmull');
  return features.includes('aes') && multiplies ? 'aes-256-gcm' : 'chacha20-poly1305';
}

const [DECRYPT, ENCRYPT] = [0, 1];
const [GET_TAG, SET_TAG] = [0x10, 0x11];

type Call = (...values: (number | string)[]) => number;

/** Zeros for a key, and then room for what OpenSSL gives back. */
const scratch = new Region(PAGE_BYTES);
const [NO_KEY, LENGTH, LAST_BYTES] = [0, 64, 128].map((offset) => scratch.address + offset);

/**
 * node:crypto's own OpenSSL, called directly: node:crypto makes a context and three buffers for each object, which
 * only a garbage collection frees. Throws if this Node does not export it, or lacks the cipher.
 */
export function openSslCipher(name: CipherName): Cipher {
  const program = koffi.load(null);
  const [cipherNamed, newContext, init, update, finish, control, clearErrors] = [
    'uintptr_t EVP_get_cipherbyname(const char *)',
    'uintptr_t EVP_CIPHER_CTX_new()',
    'int EVP_CipherInit_ex(uintptr_t, uintptr_t, uintptr_t, uintptr_t, uintptr_t, int)',
    'int EVP_CipherUpdate(uintptr_t, uintptr_t, uintptr_t, uintptr_t, int)',
    'int EVP_CipherFinal_ex(uintptr_t, uintptr_t, uintptr_t)',
    'int EVP_CIPHER_CTX_ctrl(uintptr_t, int, int, uintptr_t)',
    'void ERR_clear_error()',
  ].map((declaration) => program.func(declaration) as Call);
  const context = newContext();
  const check = (succeeded: boolean): boolean => {
    // TLS on this thread would take a leftover error for its own.
    if (!succeeded) clearErrors();
    return succeeded;
  };
  if (context === 0 || !check(init(context, cipherNamed(name), 0, 0, 0, ENCRYPT) === 1))
    throw new ErrnoError('ENOTSUP', `OpenSSL has no ${name}`);
  const insist = (succeeded: boolean): void => {
    if (!check(succeeded)) throw new ErrnoError('EIO', `${name} failed`);
  };
  return {
    withKey(key, work) {
      try {
        insist(init(context, 0, 0, key, 0, ENCRYPT) === 1);
        return work();
      } finally {
        init(context, 0, 0, NO_KEY, 0, ENCRYPT);
      }
    },
    encrypt: (nonce, bytes, sizeBytes, tag) =>
      insist(
        init(context, 0, 0, 0, nonce, ENCRYPT) === 1 &&
          update(context, bytes, LENGTH, bytes, sizeBytes) === 1 &&
          finish(context, LAST_BYTES, LENGTH) === 1 &&
          control(context, GET_TAG, TAG_BYTES, tag) === 1,
      ),
    decrypt: (nonce, bytes, sizeBytes, tag) =>
      check(
        init(context, 0, 0, 0, nonce, DECRYPT) === 1 &&
          control(context, SET_TAG, TAG_BYTES, tag) === 1 &&
          update(context, bytes, LENGTH, bytes, sizeBytes) === 1 &&
          finish(context, LAST_BYTES, LENGTH) === 1,
      ),
  };
}

const viewOf = (address: Address, sizeBytes: number): Uint8Array =>
  new Uint8Array(koffi.view(BigInt(address), sizeBytes));

/** The same results as `openSslCipher`, from any Node. */
export function nodeCipher(name: CipherName): Cipher {
  // Loaded only here, since it costs a megabyte.
  const crypto = createRequire(import.meta.url)('node:crypto') as typeof NodeCrypto;
  let key = NO_KEY;
  const parameters = (nonce: Address) =>
    [
      name as NodeCrypto.CipherGCMTypes,
      viewOf(key, KEY_BYTES),
      viewOf(nonce, NONCE_BYTES),
      { authTagLength: TAG_BYTES },
    ] as const;
  return {
    withKey(givenKey, work) {
      key = givenKey;
      return work();
    },
    encrypt(nonce, bytes, sizeBytes, tag) {
      const [cipher, view] = [crypto.createCipheriv(...parameters(nonce)), viewOf(bytes, sizeBytes)];
      view.set(cipher.update(view));
      cipher.final();
      viewOf(tag, TAG_BYTES).set(cipher.getAuthTag());
    },
    decrypt(nonce, bytes, sizeBytes, tag) {
      const [cipher, view] = [crypto.createDecipheriv(...parameters(nonce)), viewOf(bytes, sizeBytes)];
      view.set(cipher.setAuthTag(viewOf(tag, TAG_BYTES)).update(view));
      try {
        cipher.final();
        return true;
      } catch {
        return false;
      }
    },
  };
}

const loaded = new Map<CipherName, Cipher>();

/** Throws if this Node lacks the cipher. */
export function loadCipher(name: CipherName, warn: (message: string) => void): Cipher {
  const known = loaded.get(name);
  if (known) return known;
  let cipher: Cipher;
  let isDirect = true;
  try {
    cipher = openSslCipher(name);
  } catch {
    [cipher, isDirect] = [nodeCipher(name), false];
  }
  // Hardening locks Node's constants as they are first read, and that must be before memory runs out.
  const trial = new Region(2 * PAGE_BYTES);
  const job = [NO_KEY, trial.address + TAG_BYTES, PAGE_BYTES + 16, trial.address] as const;
  if (!cipher.withKey(NO_KEY, () => (cipher.encrypt(...job), cipher.decrypt(...job))))
    throw new ErrnoError('ENOTSUP', `${name} cannot read what it wrote`);
  trial.releaseAll();
  if (!isDirect) warn('this Node does not export OpenSSL, so encrypted writeback takes more time and memory');
  loaded.set(name, cipher);
  return cipher;
}
