import { execFileSync } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import t from 'tap';
import { poolNames } from '../../dist/pool/registry.js';

const pathOf = (name) => fileURLToPath(new URL(name, import.meta.url));

function thinOut(hostPageBytes) {
  const nodeArguments = ['--import', pathOf('../support/host-pages.js'), pathOf('thin-out.js')];
  const env = { ...process.env, UZRAM_TEST_HOST_PAGE_BYTES: hostPageBytes };
  return JSON.parse(execFileSync(process.execPath, nodeArguments, { env }));
}

const small = thinOut(4096);

for (const hostPageBytes of [16384, 65536]) {
  t.test(`with host pages of ${hostPageBytes} bytes, freed memory goes back and is counted`, async (t) => {
    const large = thinOut(hostPageBytes);
    t.equal(large.regionTailBytes, 0, 'a region that ends within a page gives that page back too');
    for (const name of poolNames) {
      const { totalBytes, residentBytes, residentWhenEmptyBytes } = large[name];
      t.equal(residentBytes, totalBytes, `${name} reports what the host holds`);
      // Each of the nine kinds of run may start and end within a page.
      t.ok(totalBytes <= small[name].totalBytes + 18 * hostPageBytes, `${name} holds ${totalBytes} bytes`);
      t.equal(residentWhenEmptyBytes, 0);
    }
  });
}
