import t from 'tap';
import { assertFinished, runForFacts } from './support/facts.js';
import { guestTestOptions } from './support/tap-options.js';

const MIB = 2 ** 20;
const ALLOCATORS = { 6.12: 'zsmalloc', 6.1: 'zbud' };

for (const [kernel, allocator] of Object.entries(ALLOCATORS)) {
  t.test(`zswap in front, on Linux ${kernel}`, guestTestOptions, async (t) => {
    const run = await runForFacts('zswap.sh', {}, { kernel, memoryMiB: 512, cpus: 1, timeoutSeconds: 700 });
    if (!assertFinished(t, run)) return;
    const { facts } = run;
    t.match(facts.own, /enabled:N/);
    t.equal(facts.started, facts.own, 'nothing changes until there is swap');
    t.equal(facts['swapon.status'], '0');
    t.match(facts.managed, new RegExp(`compressor:lz4 enabled:Y .*zpool:${allocator} swappiness:150$`));
    const limitMiB = (/max_pool_percent:(\d+)/.exec(facts.managed)[1] * facts.ram_mib) / 100;
    t.ok(limitMiB > 90 && limitMiB <= 100, 'zswap may have what the pool leaves of its limit', { limitMiB });

    t.ok(facts['hot.zswapped_mib'] >= 11 && facts['hot.device_mib'] <= 2, 'young pages stay in zswap', {
      facts,
    });
    const { summary } = JSON.parse(facts['hot.status']);
    t.ok(summary.zswap.data >= 11 * MIB && summary.zswap.memory < summary.zswap.data, { summary });
    t.equal(
      summary['net-saving'],
      summary.data - summary.stale - summary['daemon-memory'] + summary.zswap.data - summary.zswap.memory,
      'and count in the saving',
    );
    t.equal(
      facts['locked.new_limit'],
      'yes',
      'the daemon serves on while a change waits for the lock of /run',
    );
    t.equal(facts['locked.recovery'], 'yes', 'and so does a successor that cannot open its sockets yet');
    t.equal(facts.recovered, facts.managed, 'a recovery changes nothing');

    t.equal(facts['cold.intact'], '0', 'cold pages come down, are grouped, and read back whole');
    if (kernel === '6.12') t.ok(facts['cold.swap_cache_mib'] <= 3, 'and leave no copy behind', { facts });
    t.match(facts.doctor, /ok zswap keeps the hot pages/);
    t.match(facts.doctor, /ok freed slots/, 'no slot was read after it was freed');

    t.match(facts.beside_zram, /^note zswap not managed, since the kernel's own zram/);
    t.same([facts['insist.status'], facts.insisted], ['0', 'Y']);
    t.equal(facts['swapoff.status'], '0');
    t.equal(facts.restored, facts.own, 'the last swapoff puts everything back');

    t.equal(facts.flag, 'Y', 'the flag needs no key');
    t.equal(facts['crashed.status'], '0');
    t.same([facts.after_crash, facts.notes], [facts.own, ''], 'and so does one after a crash');
  });
}
