import { Command } from 'commander';
import { packageVersion } from '../daemon/description.js';
import { exitIfReaderLeft } from './errors.js';
import { examples } from './format.js';

/** What a file in commands/ exports, and nothing else. The file is named after its command. */
export type RegisterCommand = (program: Command) => void;

/** `uzram`, with these commands. */
export function createRootCommand(commands: readonly RegisterCommand[]): Command {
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
