import { once } from 'node:events';
import type { Command } from 'commander';
import { attributeHelp, explainFailure, parseTarget } from '../attributes.js';
import { addConnectionOptions, type ConnectionOptions, connectToRead } from '../connect.js';
import { CommandError, EXIT_USAGE } from '../errors.js';
import { examples } from '../format.js';

async function get(words: string[], options: ConnectionOptions): Promise<void> {
  const { path, rest } = parseTarget(words);
  if (rest.length > 0) {
    throw new CommandError('get takes one attribute, after an optional device such as zram0', EXIT_USAGE);
  }
  const client = await connectToRead(options);
  try {
    for await (const text of client.stream(path)) {
      if (!process.stdout.write(text)) await once(process.stdout, 'drain');
    }
  } catch (error) {
    throw explainFailure(path, error);
  }
}

export function registerGet(program: Command): void {
  addConnectionOptions(program.command('get'))
    .description('print a control attribute')
    .usage('[options] [device] <attribute>')
    .argument('<attribute...>', 'one of those below, after an optional device (default: zram0)')
    .addHelpText('after', () => attributeHelp('read'))
    .addHelpText(
      'after',
      examples('uzram get mm_stat', 'uzram get zram1 comp_algorithm', 'uzram get hot_add'),
    )
    .action(get);
}
