import { execFileSync } from 'node:child_process';
import { copyFileSync, mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

export const KEY = '0123456789abcdef'.repeat(4);

const CONFIGURATION = `
[ca]
default_ca = own
[own]
database = index
serial = serial
new_certs_dir = .
certificate = ca-cert.pem
private_key = ca-key.pem
default_md = sha256
default_crl_days = 30
policy = policy
x509_extensions = extensions
[policy]
commonName = supplied
[extensions]
subjectAltName = IP:127.0.0.1
`;

export function writeKeys(folder, name, text) {
  writeFileSync(join(folder, name), text, { mode: 0o600 });
  return join(folder, name);
}

/** A certificate authority. `issue` gives a folder with the file names that qemu, libnbd and nbdkit expect. */
export function makeAuthority(parent, name) {
  const home = join(parent, name);
  mkdirSync(home);
  for (const [file, text] of Object.entries({ configuration: CONFIGURATION, index: '', serial: '01' })) {
    writeFileSync(join(home, file), text);
  }
  const openssl = (words) => execFileSync('openssl', words.split(' '), { cwd: home, stdio: 'pipe' });
  const request = 'req -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes';
  openssl(`${request} -x509 -subj /CN=${name} -keyout ca-key.pem -out ca-cert.pem`);
  const ca = 'ca -config configuration -batch';
  return {
    home,
    issue(holder, role, { isExpired = false, isRevoked = false, trusts = home } = {}) {
      mkdirSync(join(home, holder));
      const certificate = `${holder}/${role}-cert.pem`;
      openssl(`${request} -subj /CN=${holder} -keyout ${holder}/${role}-key.pem -out request`);
      const dates = `-startdate 20200101000000Z -enddate ${isExpired ? 2021 : 2099}0101000000Z`;
      openssl(`${ca} ${dates} -in request -out ${certificate}`);
      copyFileSync(join(trusts, 'ca-cert.pem'), join(home, holder, 'ca-cert.pem'));
      if (isRevoked) openssl(`${ca} -revoke ${certificate}`);
      if (role === 'server') openssl(`${ca} -gencrl -out ${holder}/ca-crl.pem`);
      return join(home, holder);
    },
  };
}
