import { guestKernelRelease, guestOutput } from '../support/kernel-zram.js';

export const title = 'Swapping beside kernel zram';

export async function run({ quick }) {
  const [guestMiB, programMiB, passes] = quick ? [512, 400, 1] : [512, 480, 3];
  const release = guestKernelRelease();
  const program = `memory-hog --passes ${passes} ${programMiB} --name`;
  // Kernel zram gets the settings that distributions give it, and its run has no daemon in memory.
  const script = `
    echo lz4 >/sys/block/zram0/comp_algorithm
    echo 1G >/sys/block/zram0/disksize
    mkswap --quiet /dev/zram0
    swapon --discard /dev/zram0
    cluster=$(cat /proc/sys/vm/page-cluster)
    echo 0 >/proc/sys/vm/page-cluster
    ${program} kernel
    echo $cluster >/proc/sys/vm/page-cluster
    swapoff /dev/zram0
    echo 1 >/sys/block/zram0/reset

    bin/uzram serve --size 1G --algorithm lz4 &
    until [ -S /run/uzram/nbd.sock ]; do kill -0 $!; sleep 0.2; done
    bin/uzram swapon
    ${program} uzram
    bin/uzram swapoff`;
  const output = await guestOutput(script, { memoryMiB: guestMiB });
  const secondsOf = (name) => Number(new RegExp(`^${name}: intact, .* ([\\d.]+) s$`, 'm').exec(output)[1]);
  const [kernel, uzram] = ['kernel', 'uzram'].map(secondsOf);
  return {
    method:
      `In a guest with ${guestMiB} MiB, two CPUs and Linux ${release}, a program writes and checks ` +
      `${programMiB} MiB ${passes} times: once on kernel zram with \`vm.page-cluster=0\`, and once on a hardened ` +
      'uzram set up by `uzram swapon`, both with lz4. The guest is emulated (QEMU without KVM), so the seconds ' +
      'say nothing of real hardware, and their ratio is only a guide.',
    tables: [
      {
        columns: ['Swap device', 'Seconds'],
        rows: [
          ['kernel zram', kernel],
          ['uzram', uzram],
        ],
      },
    ],
    targets: [{ name: "The program's time over kernel zram's", value: uzram / kernel, unit: 'x', atMost: 2 }],
  };
}
