import { createPrivateKey, X509Certificate } from 'node:crypto';
import { existsSync, readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { createSecureContext, type SecureContextOptions } from 'node:tls';
import { errnoCodeOf, messageOf } from '../../linux/errno.js';

/** OpenSSL's bounds. */
const MAX_NAME_BYTES = 256;
const MAX_KEY_BYTES = 512;
/** A shorter key can be guessed from one recorded handshake. */
const SAFE_KEY_BYTES = 16;
const MAX_FILE_BYTES = 16 * 1024 * 1024;

/** It has at least one of the two paths. */
export interface TlsFiles {
  readonly pskPath?: string;
  readonly certificatesPath?: string;
  readonly verifyPeer: boolean;
}

export interface Credentials {
  /** Pre-shared keys, by name. */
  readonly keys: ReadonlyMap<string, Buffer>;
  readonly certificates?: Pick<SecureContextOptions, 'cert' | 'key' | 'ca' | 'crl'>;
  readonly verifyPeer: boolean;
  readonly warnings: readonly string[];
}

/** A byte order mark tells the encoding. */
function readText(path: string, purpose: string): string {
  let bytes: Buffer;
  try {
    const status = statSync(path);
    if (!status.isFile()) throw new Error('it is not a file');
    if (status.size > MAX_FILE_BYTES) throw new Error('it is too large');
    bytes = readFileSync(path);
  } catch (error) {
    const cause = errnoCodeOf(error) === 'ENOENT' ? 'there is no such file' : messageOf(error).split(',')[0];
    throw new Error(`cannot read ${path}, ${purpose}: ${cause}`, { cause: error });
  }
  if (bytes[0] === 0xfe && bytes[1] === 0xff && bytes.length % 2 === 0) bytes.swap16();
  return bytes.toString(bytes[0] === 0xff && bytes[1] === 0xfe ? 'utf16le' : 'utf8').replace(/^\uFEFF/, '');
}

function checkPrivacy(path: string): string[] {
  const mode = statSync(path).mode & 0o777;
  if ((mode & 0o066) === 0) return [];
  const verb = mode & 0o044 ? 'read' : 'change';
  return [`other users can ${verb} the key file ${path} (mode 0${mode.toString(8)}): chmod 600 it`];
}

/** No message quotes a line, since any part of it may be a key. */
function readKeys(path: string, warnings: string[]): Map<string, Buffer> {
  const keys = new Map<string, Buffer>();
  const lines = readText(path, 'the file of TLS keys').split(/\r\n?|\n/);
  for (const [index, line] of lines.map((text) => text.trim()).entries()) {
    const fault = (cause: string): Error => new Error(`${path}:${index + 1}: ${cause}`);
    const [, written, hex] = /^(.+?)\s*:\s*([^:]*)$/.exec(line) ?? [];
    // GnuTLS writes a name that has a colon as # and its hexadecimal digits.
    const isEncoded = /^#(?:[\da-f]{2})+$/i.test(written ?? '');
    if (line === '' || (line.startsWith('#') && !isEncoded)) continue;
    if (/[\0\uFFFD]/.test(line)) throw fault('the text is not UTF-8');
    if (written === undefined) throw fault('expected name:hexkey');
    const name = isEncoded ? Buffer.from(written.slice(1), 'hex').toString() : written;
    if (Buffer.byteLength(name) > MAX_NAME_BYTES) throw fault(`the name is over ${MAX_NAME_BYTES} bytes`);
    if (!/^(?:[\da-f]{2})+$/i.test(hex)) throw fault('the key must be pairs of hexadecimal digits');
    const key = Buffer.from(hex, 'hex');
    if (key.length > MAX_KEY_BYTES) throw fault(`the key is over ${MAX_KEY_BYTES} bytes`);
    if (keys.get(name)?.equals(key) === false) throw fault('an earlier line gives this name another key');
    if (key.length < SAFE_KEY_BYTES) {
      warnings.push(fault(`a key of under ${SAFE_KEY_BYTES} bytes can be guessed`).message);
    }
    keys.set(name, key);
  }
  if (keys.size === 0) throw new Error(`${path} holds no key: it needs lines of name:hexkey`);
  warnings.push(...checkPrivacy(path));
  return keys;
}

/** Gives each block of a PEM file, once `parse` has accepted it. */
function readPem(path: string, label: string, purpose: string, parse: (pem: string) => unknown): string[] {
  const text = readText(path, purpose);
  const blocks = text.match(new RegExp(`-----BEGIN [A-Z\\d ]*${label}-----[^]*?-----END .*?-----`, 'g'));
  if (!blocks) throw new Error(`${path} holds no ${label.toLowerCase()} in PEM format`);
  if (blocks[0].includes('ENCRYPTED')) throw new Error(`${path} needs a passphrase: store it without one`);
  try {
    for (const block of blocks) parse(block);
  } catch (error) {
    throw new Error(`${path} is damaged: ${messageOf(error)}`, { cause: error });
  }
  return blocks;
}

function checkDates(path: string, { validFrom, validTo }: X509Certificate): string[] {
  const result = 'so clients that check it will refuse it';
  if (Date.now() > Date.parse(validTo)) return [`${path} expired on ${validTo}, ${result}`];
  return Date.now() < Date.parse(validFrom) ? [`${path} is not valid until ${validFrom}, ${result}`] : [];
}

/** The names are those that qemu and nbdkit use. */
function readCertificates(
  folder: string,
  verifyPeer: boolean,
  warnings: string[],
): Credentials['certificates'] {
  const names = ['server-cert.pem', 'server-key.pem', 'ca-cert.pem', 'ca-crl.pem'];
  const [certificatePath, keyPath, authorityPath, revokedPath] = names.map((name) => join(folder, name));
  const asCertificate = (pem: string): X509Certificate => new X509Certificate(pem);
  const chain = readPem(certificatePath, 'CERTIFICATE', "the server's TLS certificate", asCertificate);
  const [key] = readPem(keyPath, 'PRIVATE KEY', "the server's TLS key", createPrivateKey);
  const certificate = asCertificate(chain[0]);
  if (!certificate.checkPrivateKey(createPrivateKey(key))) {
    throw new Error(`${keyPath} is not the key of ${certificatePath}`);
  }
  warnings.push(...checkPrivacy(keyPath), ...checkDates(certificatePath, certificate));
  const own = { cert: chain.join('\n'), key };
  try {
    createSecureContext(own);
  } catch (error) {
    throw new Error(`cannot use ${certificatePath}: ${messageOf(error)}`, { cause: error });
  }
  if (!verifyPeer) return own;
  return {
    ...own,
    ca: readPem(
      authorityPath,
      'CERTIFICATE',
      "which clients' certificates are checked against",
      asCertificate,
    ),
    crl: existsSync(revokedPath)
      ? readPem(revokedPath, 'CRL', 'the list of revoked certificates', (crl) => createSecureContext({ crl }))
      : undefined,
  };
}

/** Throws a sentence that names the file at fault. */
export function readCredentials({ pskPath, certificatesPath, verifyPeer }: TlsFiles): Credentials {
  const warnings: string[] = [];
  return {
    keys: pskPath === undefined ? new Map() : readKeys(pskPath, warnings),
    certificates:
      certificatesPath === undefined ? undefined : readCertificates(certificatesPath, verifyPeer, warnings),
    verifyPeer,
    warnings,
  };
}
