import { median } from '../support/statistics.js';
import { describeGuest, EMULATION_NOTE, runSwapScript } from '../support/swap-guest.js';

export const title = 'Swapping beside kernel zram';

export async function run({ quick }) {
  const [programMiB, passes, rounds] = quick ? [400, 1, 1] : [480, 3, 3];
  const program = `memory-hog --passes ${passes} ${programMiB} --name`;
  // Kernel zram gets the setting that distributions give it, and its runs have no daemon in memory.
  const round = `
    echo lz4 >/sys/block/zram0/comp_algorithm
    echo 1G >/sys/block/zram0/disksize
    mkswap --quiet /dev/zram0
    swapon --discard /dev/zram0
    echo 0 >/proc/sys/vm/page-cluster
    ${program} kernel
    swapoff /dev/zram0
    echo 1 >/sys/block/zram0/reset

    start_uzram
    bin/uzram swapon
    ${program} uzram
    stop_uzram`;
  const { secondsOf } = await runSwapScript(round.repeat(rounds));
  const [kernel, uzram] = ['kernel', 'uzram'].map(secondsOf);
  const row = (label, times) => [label, median(times), Math.min(...times), Math.max(...times)];
  return {
    method:
      `In ${describeGuest()}, a program writes and checks ${programMiB} MiB ${passes} times, in order: on kernel ` +
      'zram with `vm.page-cluster=0`, and on a hardened uzram set up by `uzram swapon`, both with lz4, in ' +
      `${rounds} interleaved rounds. ${EMULATION_NOTE}`,
    tables: [
      {
        columns: ['Swap device', 'Median, s', 'Fastest, s', 'Slowest, s'],
        rows: [row('kernel zram', kernel), row('uzram', uzram)],
      },
    ],
    targets: [
      {
        name: "The program's time over kernel zram's",
        value: median(uzram) / median(kernel),
        unit: 'x',
        atMost: 2,
      },
    ],
  };
}
