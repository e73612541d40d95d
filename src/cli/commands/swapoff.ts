import type { Command } from 'commander';
import { examples } from '../format.js';

export function registerSwapoff(program: Command): void {
  program
    .command('swapoff')
    .summary("stop swapping on the daemon's devices (as root)")
    .description(
      'Take swap off, free what the daemon held for it, and detach the device. A device whose swapoff fails ' +
        'stays attached. It is safe to repeat, and also clears away the devices of a daemon that is gone for good, and detaches an unused ublk device that is named.',
    )
    .argument('[device]', "such as /dev/nbd0 or /dev/ublkb0 (default: all of the daemon's swap devices)")
    .option('--socket <path>', "the daemon's NBD socket")
    .addHelpText('after', examples('uzram swapoff', 'uzram swapoff --socket /tmp/uzram.sock /dev/nbd3'))
    .action(async (device: string | undefined, { socket }: { socket?: string }) => {
      const { runSwapOff } = await import('../run-swap.js');
      await runSwapOff(device, socket);
    });
}
