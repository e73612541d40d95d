import t from 'tap';
import { RangeLocks } from '../../../dist/device/requests/range-locks.js';
import { turn } from '../../support/device-rig.js';
import { FakeClock } from '../../support/fake-clock.js';
import { PAGE } from '../../support/pages.js';
import { seededRandom } from '../../support/random.js';

const conflict = (one, other) =>
  (one.changes || other.changes) &&
  Math.floor(one.offset / PAGE) < Math.ceil((other.offset + other.length) / PAGE) &&
  Math.floor(other.offset / PAGE) < Math.ceil((one.offset + one.length) / PAGE);

t.test('a request starts exactly when no earlier one conflicts with it', async (t) => {
  for (let seed = 0; seed < 20; seed++) {
    const random = seededRandom(seed);
    const locks = new RangeLocks(new FakeClock());
    const base = random.pick([0, 2 ** 44 - 200 * PAGE]);
    const changeShare = random.pick([0.1, 0.5, 0.9]);
    const anyRequest = () => ({
      offset: base + random.below(60) * PAGE + random.pick([0, 0, 100]),
      length: random.pick([1, PAGE, PAGE, random.between(1, 8) * PAGE, random.between(1, 60 * PAGE)]),
      changes: random.chance(changeShare),
    });
    const held = [];
    const wrongSteps = [];
    for (let step = 0; step < 400 || held.length > 0; step++) {
      const running = held.filter((request) => request.finish);
      if (step < 400 && (held.length === 0 || random.chance(0.55))) {
        const request = anyRequest();
        const job = () => new Promise((resolve) => (request.finish = resolve));
        held.push(request);
        locks.hold(request.offset, request.length, request.changes, job);
      } else {
        held.splice(held.indexOf(random.pick(running)), 1)[0].finish();
      }
      await turn();
      const probe = anyRequest();
      const isFree = (request, place) => !held.slice(0, place).some((earlier) => conflict(earlier, request));
      const right =
        locks.count === held.length &&
        locks.blocks(probe.offset, probe.length, probe.changes) === !isFree(probe, held.length) &&
        held.every((request, place) => isFree(request, place) === Boolean(request.finish));
      if (!right) wrongSteps.push(step);
    }
    t.same([wrongSteps, locks.spans.root], [[], undefined], `seed ${seed}, and nothing is left behind`);
  }
});

const COUNT = 4000;
const queues = {
  'trims of one page': () => [0, 1, true],
  'trims of a page each': (item) => [item, 1, true],
  'large and small trims in turn': (item) => (item % 100 === 0 ? [0, 2 ** 20, true] : [item, 1, true]),
  'ever shorter trims': (item) => [item, 2 * (COUNT - item), true],
  'reads, then writes, of one page': (item) => [0, 1, item >= COUNT / 2],
};

for (const [name, rangeOf] of Object.entries(queues)) {
  t.test(`${name} behind a long request take linear work, in slices`, async (t) => {
    const locks = new RangeLocks(new FakeClock({ tickMs: 0.005 }));
    const firstIn = locks.spans.firstIn.bind(locks.spans);
    let [lookups, started, mostAtOnce] = [0, 0, 0];
    locks.spans.firstIn = (...range) => (lookups++, firstIn(...range));
    locks.hold(0, 2 ** 32, true, turn);
    for (let item = 0; item < COUNT; item++) {
      const [page, pages, changes] = rangeOf(item);
      locks.hold(page * PAGE, pages * PAGE, changes, async () => started++);
    }
    while (locks.count > 0) {
      const before = started;
      await turn();
      mostAtOnce = Math.max(mostAtOnce, started - before);
    }
    t.equal(started, COUNT);
    t.ok(lookups < 8 * COUNT, `${lookups} lookups`);
    t.ok(mostAtOnce < 250, `${mostAtOnce} in one turn`);
  });
}
