import { guestKernelRelease, guestOutput } from './kernel-zram.js';

const GUEST_MIB = 512;

const FUNCTIONS = `
  start_uzram() {
    bin/uzram serve --size 1G --algorithm lz4 &
    daemon=$!
    until [ -S /run/uzram/nbd.sock ]; do kill -0 $daemon; sleep 0.2; done
  }
  stop_uzram() { kill $daemon; wait $daemon; }`;

/**
 * Runs a script in a small guest, where it has `start_uzram` and `stop_uzram`. `secondsOf` gives the times of
 * the memory-hogs of one name.
 */
export async function runSwapScript(script) {
  const output = await guestOutput(`${FUNCTIONS}\n${script}`, { memoryMiB: GUEST_MIB, timeoutSeconds: 3600 });
  const secondsOf = (name) =>
    [...output.matchAll(new RegExp(`^${name}: intact, .* ([\\d.]+) s$`, 'gm'))].map(([, text]) =>
      Number(text),
    );
  return { output, secondsOf };
}

export const describeGuest = (memoryMiB = GUEST_MIB) =>
  `a guest with ${memoryMiB} MiB, two CPUs and Linux ${guestKernelRelease()}`;

export const EMULATION_NOTE =
  'The guest is emulated (QEMU without KVM), so the seconds say nothing of real hardware, and their ratios are ' +
  'only a guide.';
