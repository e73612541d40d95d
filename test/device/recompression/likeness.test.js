import t from 'tap';
import { MAX_WINDOW_PAGES, sortByLikeness } from '../../../dist/device/recompression/likeness.js';
import { Region, copyMemory } from '../../../dist/linux/memory.js';
import { PAGE } from '../../support/pages.js';
import { seededRandom } from '../../support/random.js';

const KINDS = 8;
const VARIANTS = 8;
const random = seededRandom(17);
const range = (length) => [...Array(length).keys()];
const shuffled = (items) =>
  items
    .map((item) => [random.fraction(), item])
    .sort(([a], [b]) => a - b)
    .map(([, item]) => item);

// Each kind of page draws on eight byte values of its own.
const samples = new Region(KINDS * VARIANTS * PAGE);
for (let at = 0; at < samples.sizeBytes; at++)
  samples.bytes[at] = Math.floor(at / VARIANTS / PAGE) * 8 + random.below(8);

/** Sorts pages of the given kinds. One of no kind cannot be loaded. */
function sort(kinds, { groupPages = 16, groupOf = () => 0, pace = async () => {} } = {}) {
  const load = (index, target) => {
    if (kinds[index] === undefined) return false;
    copyMemory(target, samples.address + (kinds[index] * VARIANTS + (index % VARIANTS)) * PAGE, PAGE);
    return true;
  };
  return sortByLikeness(range(kinds.length), groupPages, { load, groupOf }, pace);
}

t.test('every page that can be had is in one group, and all groups but one are full', async (t) => {
  for (const count of [0, 1, 2, 17, MAX_WINDOW_PAGES, ...range(30).map(() => random.below(600))]) {
    let kind = 0;
    const kinds = range(count).map(() =>
      random.chance(0.05) ? undefined : random.chance(0.7) ? kind : (kind = random.below(KINDS)),
    );
    const groupPages = random.between(2, 16);
    const groups = await sort(kinds, { groupPages });
    const loadable = range(count).filter((index) => kinds[index] !== undefined);
    t.equal(
      groups
        .flat()
        .sort((a, b) => a - b)
        .join(),
      loadable.join(),
    );
    t.same(
      [groups.length, groups.filter(({ length }) => length > groupPages)],
      [Math.ceil(loadable.length / groupPages), []],
    );
  }
  await t.rejects(sort(Array(MAX_WINDOW_PAGES + 1).fill(0)), RangeError);
});

t.test('mixed pages find their kind', async (t) => {
  const kinds = shuffled(range(2048).map((index) => index % KINDS));
  const groups = await sort(kinds);
  const pure = groups.filter((group) => group.every((index) => kinds[index] === kinds[group[0]]));
  t.ok(pure.length >= groups.length * 0.9, `${pure.length} of ${groups.length}`);
});

t.test('alike neighbours stay together', async (t) => {
  t.same(
    await sort(Array(48).fill(3)),
    [0, 16, 32].map((first) => range(16).map((at) => first + at)),
  );
  const groups = await sort(range(1024).map((index) => (index >> 2) % KINDS));
  t.same([...new Set(groups.map((group) => new Set(group.map((index) => index >> 2)).size))], [4]);
});

t.test('members of a group stay together, however unlike', async (t) => {
  const groupOf = (index) => 1 + (index >> 3);
  const groups = await sort(
    range(512).map(() => random.below(KINDS)),
    { groupOf },
  );
  t.same([...new Set(groups.map((group) => new Set(group.map(groupOf)).size))], [2]);
});

t.test('sorts that overlap or are stopped do not disturb each other', async (t) => {
  const lists = [300, 500].map((count) => range(count).map(() => random.below(KINDS)));
  const alone = [await sort(lists[0]), await sort(lists[1])];
  let steps = 0;
  const pace = async () => ++steps === 320 && Promise.reject(new Error('stopped'));
  await t.rejects(sort(lists[0], { pace }), { message: 'stopped' });
  t.same(await Promise.all(lists.map((kinds) => sort(kinds))), alone);
});
