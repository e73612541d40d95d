import { describeGuest, EMULATION_NOTE, runSwapScript } from '../support/swap-guest.js';

export const title = 'Swap settings';

const CLUSTER = '/proc/sys/vm/page-cluster';
const QUEUE = '/sys/block/nbd0/queue';
const SECTORS_PER_PAGE = 8;

const withSetting = (path, value) => (program) =>
  `old=$(cat ${path}); echo ${value} >${path}; ${program}; echo $old >${path}`;

/** A bare nbd-client, with the settings that `uzram swapon` left in the queue. */
const withTwoConnections = (program) => `
  bin/uzram swapoff
  nbd-client -unix /run/uzram/nbd.sock /dev/nbd0 -block-size 4096 -connections 2
  echo 128 >${QUEUE}/max_sectors_kb; echo 32 >${QUEUE}/nr_requests; echo 5 >${CLUSTER}
  mkswap --quiet /dev/nbd0; swapon --discard /dev/nbd0
  ${program}`;

/** Each has one change from what `uzram swapon` sets. The unchanged ones show how the machine's speed drifts. */
const TRIALS = [
  { label: 'None' },
  { label: '`vm.page-cluster` 3, the default', around: withSetting(CLUSTER, 3) },
  { label: '`vm.page-cluster` 0, as for kernel zram', around: withSetting(CLUSTER, 0) },
  { label: '`max_sectors_kb` 512', around: withSetting(`${QUEUE}/max_sectors_kb`, 512) },
  { label: '`nr_requests` 128', around: withSetting(`${QUEUE}/nr_requests`, 128) },
  { label: '`wbt_lat_usec` 0', around: withSetting(`${QUEUE}/wbt_lat_usec`, 0) },
  { label: 'None, again' },
  { label: 'Scattered access: none', scattered: true },
  { label: 'Scattered access: `vm.page-cluster` 0', around: withSetting(CLUSTER, 0), scattered: true },
  { label: 'Two connections', around: withTwoConnections },
];

export async function run({ quick }) {
  const [orderedMiB, scatteredMiB] = quick ? [380, 300] : [480, 350];
  const steps = TRIALS.map(({ around = (program) => program, scattered }, index) => {
    const report = `echo trial${index} $(cat /sys/block/nbd0/stat)`;
    const size = scattered ? `--scattered ${scatteredMiB}` : orderedMiB;
    return around(`${report}; memory-hog --name trial${index} ${size}; ${report}`);
  });
  const warmUp = `start_uzram; bin/uzram swapon /dev/nbd0; memory-hog ${orderedMiB}`;
  const { output, secondsOf } = await runSwapScript([warmUp, ...steps, 'stop_uzram'].join('\n'));
  const rows = TRIALS.map(({ label }, index) => {
    const [before, after] = [...output.matchAll(new RegExp(`^trial${index} (\\d+) \\d+ (\\d+)`, 'gm'))];
    const [reads, sectors] = [1, 2].map((field) => after[field] - before[field]);
    return [label, secondsOf(`trial${index}`)[0], reads, sectors / SECTORS_PER_PAGE / reads];
  });
  return {
    method:
      `In ${describeGuest()}, a program writes ${orderedMiB} MiB and checks them in order, or writes ` +
      `${scatteredMiB} MiB and checks them scattered. Each row is one run on the same lz4 device. ${EMULATION_NOTE}`,
    tables: [{ columns: ['Change from `uzram swapon`', 'Seconds', 'Reads', 'Pages in a read'], rows }],
  };
}
