import t from 'tap';
import { DISTURBANCES, runPressure } from './support/pressure.js';
import { guestTestOptions } from './support/tap-options.js';

// The short form of scripts/soak.
const RUNS = {
  'NBD, 512 MiB, one CPU, --auto: incompressible data, then one large program': {
    memoryMiB: 512,
    cpus: 1,
    scenarios: ['incompressible', 'one'],
    disturbances: [...DISTURBANCES, 'auto'],
  },
  'NBD with zswap, 512 MiB, one CPU: incompressible data, one program, then other swap': {
    memoryMiB: 512,
    cpus: 1,
    scenarios: ['incompressible', 'one', 'spill_random', 'spill_limit'],
    disturbances: ['control', 'auto', 'zswap', 'check'],
  },
  // The locked memory fills the high zone, so all that swap frees is in the low one.
  'NBD, 1.5 GiB in two zones, one CPU: one large program': {
    memoryMiB: 1536,
    lowMemoryMiB: 800,
    roomMiB: 240,
    cpus: 1,
    scenarios: ['one'],
  },
  'ublk, 2 GiB, two CPUs: incompressible data, a full mem_limit, then four programs': {
    transport: 'ublk',
    memoryMiB: 2048,
    cpus: 2,
    scenarios: ['incompressible', 'limit', 'four'],
    disturbances: DISTURBANCES,
  },
};
/** Longer than the soak's, since other guests share the machine. */
const STALL_SECONDS = 420;
const TIMEOUT_SECONDS = 1800;

for (const [name, settings] of Object.entries(RUNS)) {
  t.test(name, guestTestOptions, async (t) => {
    const { problems, output, console } = await runPressure({
      ...settings,
      timeoutSeconds: TIMEOUT_SECONDS,
      stallSeconds: STALL_SECONDS,
    });
    t.same(problems, [], 'the host comes through', problems.length > 0 ? { output, console } : {});
  });
}
