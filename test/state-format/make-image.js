// Makes an image of the stored format that this tree writes. An image of a released format is never made again.
//   node test/state-format/make-image.js
import assert from 'node:assert/strict';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { open } from 'node:fs/promises';
import { join } from 'node:path';
import { FILTER_NAMES } from '../../dist/codec/filters.js';
import { writeAttribute } from '../../dist/control/control-file.js';
import { Redo } from '../../dist/device/store/redo.js';
import { STATE_FORMAT, StateFile } from '../../dist/linux/state-file.js';
import { poolNames } from '../../dist/pool/registry.js';
import { storePages } from '../support/control.js';
import { manyPages, PAGE, pageMakers, pagesForFilter } from '../support/pages.js';
import { seededRandom } from '../support/random.js';
import { digestOf, openRegistry, packFile, readAttribute, saveImage } from './image.js';

const KEPT_ATTRIBUTES =
  `disksize initstate zpool comp_algorithm recomp_algorithm last_error mm_stat io_stat bd_stat
  stat backing_dev_force backing_dev_encrypt compressed_writeback writeback_limit writeback_limit_enable
  writeback_batch_size auto auto_cpu_percent auto_cold_seconds damon/enabled`.split(/\s+/);

const random = seededRandom(1);
const folder = mkdtempSync('/var/tmp/uzram-image-');
const file = StateFile.create();
const { registry, close } = await openRegistry(file.state, assert.fail);
const image = { stores: {}, devices: {} };

/** Pages that many devices share, so that the image stays small. */
const { zero, sameFilled, incompressible, partlyNoise, text } = pageMakers;
const COMMON = Buffer.concat([
  ...[zero, sameFilled, incompressible, text, text].map((make) => make(random)),
  ...[30, 30, 500, 500, 1500, 3000].map((noiseBytes) => partlyNoise(random, noiseBytes)),
]);

async function addDevice(settings, number) {
  const { name, device } = registry.add(number);
  const pages = {};
  const set = (attribute, value) => writeAttribute(registry, `${name}/${attribute}`, `${value}`);
  for (const [attribute, value] of settings) await set(attribute, value);
  image.devices[name] = { pages };
  return {
    device,
    set,
    async write(firstPage, bytes) {
      await storePages(device, bytes, firstPage);
      for (let at = 0; at < bytes.length; at += PAGE)
        pages[firstPage + at / PAGE] = digestOf(bytes.subarray(at, at + PAGE));
    },
    async discard(page) {
      await device.enqueue('discard', page * PAGE, PAGE, 0);
      pages[page] = digestOf(zero());
    },
  };
}

/** Every tier, with groups of every filter. */
async function addTiers(name, settings) {
  const { device, set, write, discard } = await addDevice([
    ['backing_dev', join(folder, name)],
    ['recomp_algorithm', 'algo=zstd priority=1'],
    ...settings,
    ['disksize', '20G'],
  ]);
  const seeded = seededRandom(2);
  for (const [number, filter] of FILTER_NAMES.entries()) {
    await write(100 + 10 * number, manyPages(seeded, 3, pagesForFilter[filter]));
    await set('recompress', 'group=3');
  }
  const { slots, groups } = device.started.store;
  const filters = FILTER_NAMES.map((_, number) => groups.table.filter(slots.low(100 + 10 * number)));
  assert.deepEqual(filters, [...FILTER_NAMES.keys()]);
  await discard(101);
  await write(200, COMMON);
  await set('recompress', 'threshold=0');
  await set('writeback', 'page_indexes=130-132 page_indexes=202-203 page_index=207');
  await write(0, COMMON);
  // In the second segment of slots.
  await write(2 ** 22 + 5, COMMON);
  await set('idle', 'all');
  await discard(7);
  await write(8, COMMON.subarray(3 * PAGE, 4 * PAGE));
  for (const [tier, pages] of Object.entries(device.stats().tierPages))
    assert.ok(pages > 0, `${name}: ${tier}`);
}

/** As crashes would leave them: a slot that is half written, and an object that compaction is moving. */
function breakOffChanges({ slots, pool }) {
  const { end } = Redo.prototype;
  Redo.prototype.end = () => {};
  slots.set(8, slots.meta(8), slots.low(8), slots.high(8), slots.checksum(8));
  Redo.prototype.end = end;
  slots.setHigh(8, 77);
  const object = slots.handle(4) / 2;
  pool.locations.set(object, -pool.locations.zspageOf(object), 255);
}

const dictionary = join(folder, 'dictionary');
writeFileSync(dictionary, text(random).subarray(0, 1024));

await addTiers('zram0', [
  ['compressed_writeback', 1],
  ['algorithm_params', `priority=1 level=5 dict=${dictionary}`],
  ['writeback_limit', 1000],
  ['writeback_limit_enable', 1],
  ['writeback_batch_size', 7],
  ['mem_limit', '64M'],
]);
await addTiers('zram1', [['backing_dev_encrypt', 0]]);

const CODECS = ['lz4', 'lz4hc', 'zstd', 'deflate', 'lzo'];
for (const [number, zpool] of poolNames.entries()) {
  const settings = { zpool, comp_algorithm: CODECS[number % CODECS.length], disksize: '1M' };
  const { write, discard } = await addDevice(Object.entries(settings));
  for (const firstPage of [0, 20]) await write(firstPage, COMMON);
  for (const page of [3, 7, 25, 29]) await discard(page);
  // These fill gaps, in pieces where an allocator can.
  await write(40, COMMON.subarray(9 * PAGE));
}

const policy = { auto_cpu_percent: 17, auto_cold_seconds: 86_400, auto: 1, disksize: '1M' };
await addDevice(Object.entries(policy));
const unsized = await addDevice(Object.entries({ zpool: 'zbud', backing_dev_force: 1 }), 200);
await assert.rejects(unsized.set('disksize', 'much'));
registry.markSettingUp(false);

for (const { name, device } of registry.list()) {
  const attributes = [...KEPT_ATTRIBUTES, ...(device.initialized ? ['block_state'] : [])];
  const texts = attributes.map((attribute) => [attribute, readAttribute(registry, `${name}/${attribute}`)]);
  Object.assign(image.devices[name], {
    attributes: Object.fromEntries(texts),
    tierPages: device.stats().tierPages,
  });
}
for (const name of ['zram0', 'zram1']) {
  const store = await open(join(folder, name));
  image.stores[name] = packFile(store.fd);
  await store.close();
}
breakOffChanges(registry.find('zram0').device.started.store);
image.state = packFile(file.fd);
saveImage(join(import.meta.dirname, `format-${STATE_FORMAT}.json.br`), image);
await close();
rmSync(folder, { recursive: true });
