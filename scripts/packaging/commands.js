import { createProgram } from '../../dist/cli/program.js';

export const program = createProgram();

const help = program.createHelp();

/** The commands that `uzram --help` shows, without commander's own `help`. */
export const commands = help.visibleCommands(program).filter((command) => command.name() !== 'help');

export const optionsOf = (command) => help.visibleOptions(command);
