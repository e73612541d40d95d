import { constants } from 'node:os';
import type { Command } from 'commander';
import { errnoCodeOf } from '../../linux/errno.js';
import { attributeHelp, explainFailure, parseTarget } from '../attributes.js';
import { addConnectionOptions, type ConnectionOptions, connectToDaemon } from '../connect.js';
import { CommandError, EXIT_USAGE } from '../errors.js';
import { examples } from '../format.js';
import { ProgressBar } from '../progress-bar.js';

const STOP_SIGNALS = ['SIGINT', 'SIGTERM'] as const;
const SIGNAL_EXIT_BASE = 128;

/** Undefined if it has been deleted. */
function workingDirectory(): string | undefined {
  try {
    return process.cwd();
  } catch {
    return undefined;
  }
}

async function set(words: string[], options: ConnectionOptions): Promise<void> {
  const { path, rest } = parseTarget(words);
  if (rest.length === 0) throw new CommandError(`give a value for ${path}`, EXIT_USAGE);
  const client = await connectToDaemon(options);
  const progress = new ProgressBar(path);
  const stop = new AbortController();
  // The first signal waits for the daemon to stop the work. A second one finds no listener, and ends us.
  for (const name of STOP_SIGNALS) process.once(name, () => stop.abort(constants.signals[name]));
  try {
    await client.set(path, rest.join(' '), {
      directory: workingDirectory(),
      signal: stop.signal,
      onProgress: (done, total) => progress.update(done, total),
    });
  } catch (error) {
    if (!stop.signal.aborted || errnoCodeOf(error) !== 'EINTR') throw explainFailure(path, error);
    const exitCode = SIGNAL_EXIT_BASE + Number(stop.signal.reason);
    throw new CommandError(`${path}: stopped; what was done stays done (EINTR)`, exitCode);
  } finally {
    progress.finish();
  }
}

export function registerSet(program: Command): void {
  addConnectionOptions(program.command('set'))
    .description('write a control attribute, and wait until that has taken effect')
    .usage('[options] [device] <attribute> <value...>')
    .argument('<attribute...>', 'one of those below and its value, after an optional device (default: zram0)')
    .addHelpText('after', () => attributeHelp('write'))
    .addHelpText(
      'after',
      examples(
        'uzram set disksize 2G',
        'uzram set zram1 idle 3600',
        'uzram set recompress type=idle group=16',
      ),
    )
    .action(set);
}
