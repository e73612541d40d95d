import {
  closeSync,
  fstatSync,
  mkdtempSync,
  openSync,
  readdirSync,
  readFileSync,
  readSync,
  rmSync,
  writeSync,
} from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { crc32 } from 'node:zlib';
import t from 'tap';
import { checkState } from '../../dist/control/device-registry.js';
import { Outcome } from '../../dist/device/block-device.js';
import { createMemoryFile } from '../../dist/linux/memory-file.js';
import { hostPageBytes, Region } from '../../dist/linux/memory.js';
import { STATE_FORMAT, StateFile } from '../../dist/linux/state-file.js';
import { storePages } from '../support/control.js';
import { PAGE } from '../support/pages.js';
import { digestOf, loadImage, openRegistry, readAttribute, unpackFile } from './image.js';

/** Gives the image this host's page size, boot id and files, which is all that ties a state to its host. */
function unpack(t, image) {
  const fd = createMemoryFile('image');
  unpackFile(fd, image.state);
  const header = Buffer.alloc(128);
  readSync(fd, header, 0, 128, 0);
  header.writeUInt32LE(hostPageBytes, 20);
  header.write(readFileSync('/proc/sys/kernel/random/boot_id', 'latin1').trim(), 28);
  header.writeUInt32LE(crc32(header.subarray(4)));
  writeSync(fd, header, 0, 128, 0);
  const file = StateFile.open(fd);
  checkState(file.state);
  file.own();
  const folder = mkdtempSync(join(tmpdir(), 'uzram-test-'));
  t.teardown(() => rmSync(folder, { recursive: true }));
  for (const [name, store] of Object.entries(image.stores)) {
    const path = join(folder, name);
    const storeFd = openSync(path, 'w', 0o600);
    unpackFile(storeFd, store);
    const { dev, ino } = fstatSync(storeFd, { bigint: true });
    closeSync(storeFd);
    const record = file.state.readJson(`devices/${name}/device`);
    Object.assign(record.settings.backing, { path, identity: `${dev}:${ino}` });
    file.state.writeJson(`devices/${name}/device`, record);
  }
  return file;
}

async function readDigests(device, indexes) {
  const page = new Region(PAGE);
  const digests = {};
  for (const index of indexes) {
    const outcome = await device.enqueue('read', index * PAGE, PAGE, page.address);
    digests[index] = outcome === Outcome.done ? digestOf(page.bytes) : `outcome ${outcome}`;
  }
  return digests;
}

const images = readdirSync(import.meta.dirname).filter((name) => name.endsWith('.json.br'));
t.ok(images.includes(`format-${STATE_FORMAT}.json.br`), 'the format of this release has an image');

for (const imageName of images) {
  t.test(`${imageName} is adopted with every page and setting`, async (t) => {
    const image = loadImage(join(import.meta.dirname, imageName));
    const { registry, close } = await openRegistry(unpack(t, image).state, (fault) => t.fail(fault));
    t.teardown(close);
    t.same(
      (await registry.adopt()).map(({ name, lostPages, problem }) => [name, lostPages, problem]),
      Object.keys(image.devices).map((name) => [name, 0, undefined]),
    );
    for (const [name, { attributes, tierPages, pages }] of Object.entries(image.devices)) {
      const { device } = registry.find(name);
      const texts = Object.keys(attributes).map((file) => [file, readAttribute(registry, `${name}/${file}`)]);
      t.same(Object.fromEntries(texts), attributes, `${name} has its settings and counters`);
      t.has(device.stats().tierPages, tierPages);
      t.same(await readDigests(device, Object.keys(pages)), pages, `${name} has its pages`);
      if (!device.initialized) continue;

      const fresh = Buffer.alloc(PAGE, 'written after the adoption');
      await storePages(device, fresh, 99);
      await device.compact({});
      t.same(await readDigests(device, [99, ...Object.keys(pages)]), { ...pages, 99: digestOf(fresh) });
      for (const index of [99, ...Object.keys(pages)]) await device.enqueue('discard', index * PAGE, PAGE, 0);
      t.has(
        device.stats(),
        { originalBytes: 0, memoryUsedBytes: 0, backingBlocks: 0 },
        `${name} can be emptied`,
      );
    }
  });
}
