import t from 'tap';
import { guestSkipReason, runInGuest } from '../support/guest.js';

const options = { skip: guestSkipReason(), timeout: 1000_000 };
t.setTimeout(options.timeout);

const SCRIPT = `
set -e
modprobe btrfs
mkfs.btrfs -q /dev/vda > /dev/null
mkdir -p /tmp/store && mount /dev/vda /tmp/store
mkdir /tmp/store/compressed && chattr +c /tmp/store/compressed
truncate -s 8M /tmp/store/own
node --input-type=module <<'END'
import { execSync } from 'node:child_process';
import { openBacking } from './dist/device/backing/open-backing.js';
import { Region } from './dist/linux/memory.js';
const page = new Region(4096);
for (const name of ['new', 'compressed/new', 'own']) {
  const file = await openBacking('/tmp/store/' + name);
  const ask = (command) => execSync(command + ' ' + file.path, { encoding: 'utf8' });
  await file.prepare(2 ** 23);
  const places = [];
  for (const byte of [1, 2]) {
    page.bytes.fill(byte);
    await file.write(100, 1, page.address);
    places.push(ask('sync -f /tmp/store; filefrag -v'));
  }
  console.log('result', name, ask('lsattr').split(' ')[0].replace(/[^cC]/g, ''), places[0] === places[1]);
  await file.close();
}
END
echo "result size $(stat -c %s /tmp/store/own)"
`;

t.test('a backing file on btrfs is rewritten in place', options, async (t) => {
  const { status, output } = await runInGuest(SCRIPT, { cpus: 1, disksMiB: [256] });
  t.equal(status, 0, 'the script ends', { output });
  t.same(output.match(/(?<=result ).*\S/g), [
    'new C true',
    'compressed/new C true',
    'own C true',
    'size 8388608',
  ]);
});
