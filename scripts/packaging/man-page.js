// Prints uzram(1), made from the command line's own definitions and the table of control files.
import { accessOf } from '../../dist/control/attributes/attribute.js';
import { tableSections } from '../../dist/control/attributes/table.js';
import { EXIT_FAILURE, EXIT_NO_DAEMON, EXIT_USAGE } from '../../dist/cli/errors.js';
import { SYSTEM_CONFIG_PATH, SYSTEM_RUNTIME_DIRECTORY } from '../../dist/config/paths.js';
import { commands, optionsOf, program } from './commands.js';

const help = program.createHelp();
const GLYPHS = { '\\': '\\e', '-': '\\-', "'": '\\(aq', '`': '\\(ga', '~': '\\(ti', '^': '\\(ha' };

/** Text that roff prints as it is, so that a command can be copied from the page. */
function literal(text) {
  const glyphOf = (character) =>
    GLYPHS[character] ?? `\\[u${character.codePointAt(0).toString(16).toUpperCase().padStart(4, '0')}]`;
  return text.replace(/[\\\-'`~^]|[^\n -~]/gu, glyphOf).replace(/^\./gm, '\\&.');
}

const bold = (text) => `\\fB${literal(text)}\\fR`;
const fromMarkdown = (text) =>
  text
    .split('`')
    .map((part, index) => (index % 2 === 1 ? bold(part) : literal(part)))
    .join('');
const entry = (term, description) => ['.TP', term, description];

/** What a command's help has after its options, such as examples. Commander offers it only as output. */
function closingLines(command) {
  let text = '';
  command.configureOutput({ writeOut: (more) => (text += more), getOutHasColors: () => false });
  command.outputHelp();
  const closing = text.slice(command.helpInformation().length).trim();
  return closing ? ['.PP', '.nf', literal(closing), '.fi'] : [];
}

function describeCommand(command) {
  const described = help.visibleArguments(command);
  const options = optionsOf(command).filter(({ long }) => long !== '--help');
  return [
    `.SS "${literal(help.commandUsage(command))}"`,
    literal(command.description()),
    ...described.flatMap((argument) =>
      entry(bold(argument.name()), literal(help.argumentDescription(argument))),
    ),
    ...options.flatMap((option) => entry(bold(option.flags), literal(help.optionDescription(option)))),
    ...closingLines(command),
  ];
}

function describeAttribute(attribute) {
  const summary = `${fromMarkdown(attribute.summary)}. ${fromMarkdown(attribute.rules)}`;
  return entry(`${bold(attribute.name)} (${accessOf(attribute)})`, summary);
}

const lines = [
  `.TH UZRAM 1 "" "uzram ${program.version()}" "User Commands"`,
  '.nh',
  '.ad l',
  '.SH NAME',
  `uzram \\- ${literal(program.description())}`,
  '.SH SYNOPSIS',
  `${bold('uzram')} \\fIcommand\\fR [\\fIoptions\\fR]`,
  ...closingLines(program),
  '.SH COMMANDS',
  ...commands.flatMap(describeCommand),
  '.SH CONTROL FILES',
  fromMarkdown(
    'Each device has a folder `zramN` in the control directory. Use its files with cat and echo, or with `uzram get` and `uzram set`.',
  ),
  ...Object.entries(tableSections).flatMap(([heading, attributes]) => [
    `.SS "${literal(heading)}"`,
    ...attributes.flatMap(describeAttribute),
  ]),
  '.SH EXIT STATUS',
  ...entry(bold('0'), 'Success.'),
  ...entry(bold(`${EXIT_FAILURE}`), 'The command failed.'),
  ...entry(bold(`${EXIT_USAGE}`), 'A mistake in the command line or the configuration.'),
  ...entry(bold(`${EXIT_NO_DAEMON}`), 'No daemon runs.'),
  '.SH FILES',
  ...entry(
    bold(SYSTEM_CONFIG_PATH),
    `The settings of the service, with drop-ins in ${SYSTEM_CONFIG_PATH}.d.`,
  ),
  ...entry(bold(SYSTEM_RUNTIME_DIRECTORY), "The socket and control directory of root's daemon."),
  '.SH SEE ALSO',
  `${['nbd-client', 'swapon', 'zramctl'].map((page) => `${bold(page)}(8)`).join(', ')}, and the manual in the package's docs folder.`,
];
console.log(lines.join('\n'));
