import type { Command } from 'commander';
import type { AnalyzeOptions } from '../analyze/run-analyze.js';
import { examples } from '../format.js';

export function registerAnalyze(program: Command): void {
  program
    .command('analyze')
    .summary('show what each algorithm and allocator would make of a file')
    .description(
      'Read a file, block device or pipe as 4 KiB pages, and show the ratio, overhead and speed of every ' +
        'algorithm and allocator on them, with a recommendation. It changes nothing and needs no daemon.',
    )
    .argument('<file>', 'what to read, or - for standard input')
    .option('--sample <size>', 'read only this much, spread evenly (of a pipe: its start)')
    .option('--json', 'print every figure as JSON')
    .addHelpText(
      'after',
      examples(
        'uzram analyze core.1234',
        'uzram analyze --sample 256M /dev/sda2',
        'tar c /var/log | uzram analyze --json -',
      ),
    )
    .action(async (file: string, options: AnalyzeOptions) => {
      const { runAnalyze } = await import('../analyze/run-analyze.js');
      await runAnalyze(file, options);
    });
}
