import type { Command } from 'commander';
import { addConnectionOptions, type ConnectionOptions } from '../connect.js';
import { examples } from '../format.js';

export function registerReload(program: Command): void {
  addConnectionOptions(program.command('reload'))
    .summary('hand the devices to a new daemon, of the installed version')
    .description(
      'Hand every device to a new process that runs the installed version. Swap and mounts stay on, and data, ' +
        'settings and counters carry over. If the new one fails, the old one serves on. It also brings back a ' +
        'configured swap or mount that is missing, and says which changed settings need a restart.',
    )
    .addHelpText('after', examples('uzram reload', 'uzram reload --socket /tmp/uzram.sock'))
    .action(async (options: ConnectionOptions) => {
      const { runReload } = await import('../run-reload.js');
      await runReload(options);
    });
}
