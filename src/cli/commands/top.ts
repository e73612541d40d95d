import { type Command, InvalidArgumentError } from 'commander';
import { addConnectionOptions, type ConnectionOptions, connectToRead } from '../connect.js';
import { examples } from '../format.js';
import type { TopOptions } from '../top/run-top.js';

function parseInterval(text: string): number {
  const seconds = Number(text.trim().replace(/s$/i, ''));
  if (seconds >= 0.1 && seconds <= 86_400) return seconds;
  throw new InvalidArgumentError('Give a number of seconds from 0.1 to 86400.');
}

function parseCount(text: string): number {
  if (/^\d+$/.test(text.trim())) return Number(text);
  throw new InvalidArgumentError('Give a whole number.');
}

export function registerTop(program: Command): void {
  const command = program
    .command('top')
    .summary('watch tiers, traffic and a heat map live')
    .description(
      "Watch each device's tiers, ratio, I/O rates and latency, and a heat map from the access monitor. " +
        'Press m to turn the monitor on, and q to quit. Into a pipe it prints one plain frame.',
    )
    .argument('[device...]', 'such as zram0 (default: every device that has a size)')
    .option('-d, --interval <seconds>', 'time between frames', parseInterval, 1)
    .option('-n, --count <frames>', 'print this many plain frames, or with 0 until stopped', parseCount)
    .addHelpText('after', examples('uzram top', 'uzram top --interval 10 --count 0 zram0 > top.log'));
  addConnectionOptions(command).action(async (names: string[], options: ConnectionOptions & TopOptions) => {
    const { runTop } = await import('../top/run-top.js');
    await runTop(await connectToRead(options), names, options);
  });
}
