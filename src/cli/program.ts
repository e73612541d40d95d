import { Command } from 'commander';
import { packageVersion } from '../daemon/description.js';
import { registerSwapoff } from './commands/swapoff.js';
import { registerSwapon } from './commands/swapon.js';
import { registerServe } from './commands/serve.js';
import { registerService } from './commands/service.js';
import { registerGet } from './commands/get.js';
import { registerSet } from './commands/set.js';
import { registerInstallService } from './commands/install-service.js';
import { registerStatus } from './commands/status.js';
import { registerTop } from './commands/top.js';
import { registerDoctor } from './commands/doctor.js';
import { registerMetrics } from './commands/metrics.js';
import { registerAnalyze } from './commands/analyze.js';
import { exitIfReaderLeft } from './errors.js';
import { examples } from './format.js';

// Every run loads these files, so each one imports what its action needs with `await import()`.
const commands: readonly ((program: Command) => void)[] = [
  // In the order of the help.
  registerServe,
  registerSwapon,
  registerSwapoff,
  registerService,
  registerStatus,
  registerTop,
  registerDoctor,
  registerMetrics,
  registerGet,
  registerSet,
  registerInstallService,
  registerAnalyze,
];

export function createProgram(): Command {
  const program = new Command('uzram')
    .description("Linux's zram as a userspace daemon: compressed RAM disks and swap over NBD")
    .version(packageVersion())
    .exitOverride()
    .configureOutput({ outputError: (text, write) => write(text.replace(/^error: /, 'uzram: ')) })
    .showHelpAfterError('Add --help to see the usage.')
    .addHelpText(
      'after',
      examples(
        'uzram serve --size 2G &    # serve a compressed RAM disk',
        'uzram swapon               # swap on it (as root)',
        'uzram status               # see what it holds',
      ),
    );
  program.hook('preAction', (_program, command) => {
    // `uzram ... | head` is no failure. The daemon has its own way with a reader that left.
    if (command.name() !== 'serve') process.stdout.on('error', exitIfReaderLeft);
  });
  for (const register of commands) register(program);
  return program;
}
