import { runForFacts } from './facts.js';

const KILLED = '137';

/**
 * Each kill is followed by programs that must finish, which shows that the host goes on swapping.
 * The spills add a swap disk, which stays, so they come last.
 */
const SCENARIOS = ['incompressible', 'one', 'limit', 'four', 'spill_random', 'spill_limit'];
export const DISTURBANCES = ['control', 'writeback', 'log'];
export const REPLACEMENTS = ['kills', 'reloads'];

/** What the scenarios have to share. The rest of the guest's memory is locked away. */
const ROOM_MIB = 48;
/** Far more than the room, so that the kernel always sees free swap: the hard case. */
const DEVICE_MIB = 1024;
const BACKING_MIB = 8;
const SWAP_DISK_MIB = 256;
const MAX_STALE_MIB = 2;
const MIN_SWAPPED_MIB = 8;

/** Each says what is wrong with a scenario's ending, if anything is. */
const JUDGES = {
  finishes: ({ status, kills }) => (status !== '0' || kills !== '0') && 'should finish with nobody killed',
  isKilled: ({ status, kills }) => (status !== KILLED || kills !== '1') && 'should be the one process killed',
};

function judge(scenario, ending, isChecking) {
  if (!(Number(ending.swapped_mib) >= MIN_SWAPPED_MIB)) return 'swapped too little to prove anything';
  if (!(Number(ending.left_mib) <= ROOM_MIB / 2)) return 'left the pool undrained';
  if (!isChecking && !(Number(ending.stale_mib) <= MAX_STALE_MIB)) return 'left freed slots in the pool';
  if (scenario.startsWith('spill_') && !(Number(ending.spilled_mib) >= MIN_SWAPPED_MIB))
    return 'sent too little to the swap disk';
  const mustDie = scenario === 'incompressible' || (scenario === 'limit' && ending.status !== '0');
  return (mustDie ? JUDGES.isKilled : JUDGES.finishes)(ending);
}

function findProblems({ status, hang, facts, output }, scenarios, disturbances) {
  if (status !== 0) return [hang ? `hung: ${hang}` : `the script ended with ${status}`];
  const problems = scenarios.map((scenario) => {
    const ending = Object.fromEntries(
      ['status', 'kills', 'swapped_mib', 'spilled_mib', 'left_mib', 'stale_mib'].map((key) => [
        key,
        facts[`${scenario}.${key}`],
      ]),
    );
    const problem = judge(scenario, ending, disturbances.includes('check'));
    return problem && `${scenario} ${problem}: ${JSON.stringify(ending)}`;
  });
  // Each daemon counts the freed slots that it has heard of.
  const isOneDaemon = !disturbances.some((name) => REPLACEMENTS.includes(name));
  const backingWrites = Number(facts.bd_stat.split(' ')[2]);
  return [
    ...problems,
    output.includes('replaced: no_daemon') && 'found no daemon to kill',
    output.includes('although the kernel had freed it') && 'a freed slot was read',
    facts.bystander !== '0' && `the bystander ended with ${facts.bystander}`,
    facts['swapoff.status'] !== '0' && `swapoff failed: ${facts['swapoff.said']}`,
    !(isOneDaemon ? /^ok .*: [1-9]\d* so far/ : /^ok /).test(facts.freed_slots) &&
      `doctor says: ${facts.freed_slots}`,
    facts.control_failures !== '' && `control files failed: ${facts.control_failures}`,
    disturbances.includes('control') && !(facts.control_rounds > 0) && 'no control file was read',
    disturbances.includes('zswap') && !(facts.zswap_stores > 1000) && 'zswap took next to nothing',
    facts.zswap_enabled !== 'N' && 'zswap was left on',
    disturbances.includes('writeback') && !(backingWrites > 0) && 'nothing was written back',
  ].filter(Boolean);
}

/** Boots one guest and runs scenarios in it. `problems` lists each promise that was broken. */
export async function runPressure({
  scenarios = SCENARIOS,
  disturbances = [],
  transport = 'nbd',
  roomMiB = ROOM_MIB,
  ...guestOptions
}) {
  const variables = {
    scenarios: scenarios.join(' '),
    disturbances: disturbances.join(' '),
    transport,
    room_mib: roomMiB,
    min_swapped_mib: MIN_SWAPPED_MIB,
    disk_mib: DEVICE_MIB,
  };
  const disksMiB = [SWAP_DISK_MIB, BACKING_MIB];
  const run = await runForFacts('pressure.sh', variables, { disksMiB, stallSeconds: 180, ...guestOptions });
  const count = (way) => run.output.split(`replaced: ${way},`).length - 1;
  const replacements = {
    kills: count('kills'),
    reloads: count('reloads'),
    refusedReloads: count('refused_reloads'),
  };
  return { ...run, replacements, problems: findProblems(run, scenarios, disturbances) };
}
