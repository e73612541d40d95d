// SIGKILLs at random moments, to a real daemon under pipelining clients, `auto` and an operator, against a model.
// `KILLS=500 node test/daemon/kills.test.js` is the long form. SEED=N changes the load, but no run repeats exactly.
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import t from 'tap';
import { ControlClient } from '../../dist/control/socket/client.js';
import { scratchDirectory, startDaemon, waitFor } from '../support/daemon.js';
import { PAGE, anyPage } from '../support/pages.js';
import { seededRandom } from '../support/random.js';
import { RawClient } from '../transport/nbd/support/raw-client.js';
import { CMD, ENOSPC, GREETING, handshake } from '../transport/nbd/support/wire.js';

const KILLS = Number(process.env.KILLS ?? 15);
const [CLIENTS, DEPTH, PAGES_EACH] = [3, 16, 1024];
const random = seededRandom(Number(process.env.SEED ?? 1));
const contents = Array.from({ length: 200 }, () => anyPage(random));
const zeros = Buffer.alloc(PAGE);
const totals = { pagesWritten: 0, pagesRead: 0, cutOff: 0, refused: 0 };
const complaints = [];
let version = 0;

/** A page that no other write has, so that an old copy can never pass for a new one. */
function newPage() {
  const word = Buffer.from(Float64Array.of(++version).buffer);
  return random.chance(0.1) ? Buffer.alloc(PAGE, word) : Buffer.concat([word, random.pick(contents)], PAGE);
}

/** Has pages of its own, and knows what each may hold: more than one thing after a write that got no answer. */
class Client {
  possible = Array.from({ length: PAGES_EACH }, () => [zeros]);
  busy = new Set();

  constructor(socket, firstPage) {
    Object.assign(this, { socket, firstPage });
  }

  /** Most requests go to a quarter that moves on, so that the rest grows cold. */
  randomRequest() {
    const length = random.pick([1, 1, 1, 1, 2, 8, 24]);
    const hot = Math.floor(version / 20_000) * 256 + random.below(256);
    const first = (random.chance(0.7) ? hot : random.below(PAGES_EACH)) % (PAGES_EACH - length + 1);
    const command = random.chance(0.04)
      ? random.pick([CMD.trim, CMD.zero])
      : random.pick([CMD.read, CMD.write]);
    return { command, pages: Array.from({ length }, (_, item) => first + item) };
  }

  /** Keeps requests in flight until `next` has no more. False if the connection broke first. */
  async run(next) {
    const raw = new RawClient(this.socket);
    const inFlight = new Map();
    try {
      await raw.bytes(GREETING.length);
      raw.send(handshake());
      await raw.optionReplies();
      for (;;) {
        for (let request; inFlight.size < DEPTH && (request = next());)
          if (!request.pages.some((page) => this.busy.has(page)))
            inFlight.set(this.#send(raw, request), request);
        if (inFlight.size === 0) return true;
        const reply = await raw.reply();
        this.#check(inFlight.get(reply.cookie), reply);
        inFlight.delete(reply.cookie);
      }
    } catch (error) {
      if (error.message !== 'the server closed the connection') throw error;
      totals.cutOff += inFlight.size;
      return false;
    } finally {
      this.busy.clear();
      raw.socket.destroy();
    }
  }

  readEverything() {
    let page = 0;
    return this.run(() => page < PAGES_EACH && { command: CMD.read, pages: [page++] });
  }

  #send(raw, request) {
    const { command, pages } = request;
    if (command !== CMD.read) request.written = pages.map(() => (command === CMD.write ? newPage() : zeros));
    for (const [item, page] of pages.entries()) {
      this.busy.add(page);
      if (request.written) this.possible[page].push(request.written[item]);
    }
    const data = command === CMD.write ? Buffer.concat(request.written) : '';
    return raw.submit({
      command,
      offset: (this.firstPage + pages[0]) * PAGE,
      length: pages.length * PAGE,
      data,
    });
  }

  #check({ command, pages, written }, { error, data }) {
    if (error === ENOSPC && written) totals.refused++;
    else if (error)
      complaints.push(`command ${command} at page ${this.firstPage + pages[0]} failed with ${error}`);
    else totals[written ? 'pagesWritten' : 'pagesRead'] += pages.length;
    for (const [item, page] of pages.entries()) {
      this.busy.delete(page);
      if (error && written) this.possible[page].pop();
      if (error) continue;
      const held =
        written?.[item] ??
        this.possible[page].find((one) => one.equals(data.subarray(item * PAGE, (item + 1) * PAGE)));
      if (held) this.possible[page] = [held];
      else complaints.push(`page ${this.firstPage + page} has wrong data`);
    }
  }
}

const OPERATIONS = [
  ['idle', 'all'],
  ['compact', '1'],
  ['recompress', 'group=16 max_pages=200'],
  ['recompress', 'type=idle max_pages=100'],
  ['writeback', 'idle'],
  ['mem_limit', '2M'],
  ['mem_limit', '4M'],
];

t.setTimeout(120_000 + KILLS * 20_000);
t.test(`${KILLS} kills lose nothing`, { timeout: 120_000 + KILLS * 20_000 }, async (t) => {
  const directory = scratchDirectory(t);
  const backing = join(directory, 'backing');
  const size = String(CLIENTS * PAGES_EACH * PAGE);
  const flags = ['--size', size, '--mem-limit', '2M', '--auto', '--backing-dev', backing, '--threads', '2'];
  const daemon = await startDaemon(t, flags, { directory });
  const control = new ControlClient(`${daemon.control}.sock`);
  await control.set('zram0/auto_cold_seconds', '1');
  const readyCount = () => daemon.log().split(' is ready on ').length;
  const clients = Array.from(
    { length: CLIENTS },
    (_, number) => new Client(daemon.socket, number * PAGES_EACH),
  );
  const policyCount = async (name) =>
    Number((await control.get('zram0/auto_stat')).match(`${name} (\\d+)`)[1]);

  for (let kill = 0; kill < KILLS && complaints.length === 0; kill++) {
    const loads = clients.map((client) => client.run(() => client.randomRequest()));
    // It may be refused while another runs, or be cut off.
    const [attribute, value] = random.pick(OPERATIONS);
    let hasEnded = false;
    sleep(random.below(100))
      .then(() => control.set(`zram0/${attribute}`, value).catch(() => {}))
      .then(() => (hasEnded = true));
    if (kill === 0) await waitFor('a writeback', () => policyCount('pages_evicted'));
    // By work done, so that a loaded machine tests as much. Looking for the process takes a random time too.
    const enough = totals.pagesWritten + random.below(random.chance(0.2) ? 2500 : 500);
    await waitFor('the clients to get on', () => totals.pagesWritten > enough);
    const [before, pid] = [readyCount(), daemon.currentPid()];
    process.kill(pid, 'SIGKILL');
    await Promise.all(loads);
    await waitFor(`the write of ${value} to ${attribute} to end, at kill ${kill}`, () => hasEnded);
    await waitFor('the next daemon', () => readyCount() > before);
    if (kill % 50 === 49) t.comment(`${kill + 1} kills: ${JSON.stringify(totals)}`);
    if (kill % 25 === 24) await Promise.all(clients.map((client) => client.readEverything()));
  }

  t.same(await Promise.all(clients.map((client) => client.readEverything())), [true, true, true]);
  t.same(complaints.slice(0, 10), []);
  t.notMatch(daemon.log(), /damaged|checksum|could not be/);
  t.ok(totals.cutOff > 0, 'requests were in flight');
  const moved = { grouped: await policyCount('pages_grouped'), evicted: await policyCount('pages_evicted') };
  t.comment(JSON.stringify({ ...totals, ...moved }));
});
