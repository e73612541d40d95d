import { existsSync } from 'node:fs';
import type { Command } from 'commander';
import { reportFailure } from './errors.js';
import { createRootCommand, type RegisterCommand } from './root-command.js';

/** Loads only the command that is named, if one is: the daemon would keep the others in memory for good. */
async function loadProgram(name = ''): Promise<Command> {
  const file = new URL(`commands/${name}.js`, import.meta.url);
  if (!/^[a-z-]+$/.test(name) || !existsSync(file)) return (await import('./program.js')).createProgram();
  return createRootCommand(Object.values((await import(file.href)) as Record<string, RegisterCommand>));
}

try {
  await (await loadProgram(process.argv[2])).parseAsync();
} catch (error) {
  process.exitCode = reportFailure(error);
}
