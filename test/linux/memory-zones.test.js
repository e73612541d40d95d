import { readFileSync } from 'node:fs';
import { totalmem } from 'node:os';
import t from 'tap';
import { hostPageBytes } from '../../dist/linux/memory.js';
import { lastingShare, readZones, ZoneFreePages } from '../../dist/linux/memory-zones.js';
import { fakeHost } from '../support/fake-host.js';
import { zoneInfo } from '../support/zones.js';

const MIB = 2 ** 20;
const zonesOf = (t, ...nodes) =>
  readZones(fakeHost(t, { 'proc/zoneinfo': nodes.map(zoneInfo).join('') }).root);

t.test('a zone keeps back no more than it has, and an empty one is left out', async (t) => {
  t.same(zonesOf(t, { DMA: [15, 60], DMA32: [3000, 50], Movable: [0] }), [
    { name: 'DMA', managedBytes: 15 * MIB, protectedBytes: 15 * MIB },
    { name: 'DMA32', managedBytes: 3000 * MIB, protectedBytes: 50 * MIB },
  ]);
});

t.test('the lasting share is that of the smallest zone that another comes before', async (t) => {
  const shareOf = (...nodes) => lastingShare(zonesOf(t, ...nodes));
  t.equal(shareOf({}), 1);
  t.equal(shareOf({ DMA: [15, 2], DMA32: [2000] }), 1);
  t.equal(shareOf({ DMA: [15, 15], DMA32: [3000, 4], Normal: [1000] }), 0.75);
  t.equal(shareOf({ DMA32: [2000, 50], Normal: [14000], Movable: [9000] }), 0.125);
  t.equal(shareOf({ DMA32: [2000, 2000], Normal: [600_000] }), 1, 'programs never get that zone');
  t.equal(shareOf({ DMA32: [2000], Normal: [5000] }, { Normal: [1000] }), 0.125, 'any node may come second');
});

t.test("this host's free pages are those that its zoneinfo has", async (t) => {
  const marks = readZones().map(() => 2 ** 30);
  const freePages = marks.length * 2 ** 30 - new ZoneFreePages().countMissing(marks);
  const listed = readFileSync('/proc/zoneinfo', 'utf8').match(/(?<=pages free +)\d+/g);
  const listedPages = listed.reduce((sum, pages) => sum + Number(pages), 0);
  t.ok(Math.abs(freePages - listedPages) * hostPageBytes < totalmem() / 20, { freePages, listedPages });
});
