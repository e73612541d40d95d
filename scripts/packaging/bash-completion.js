// Prints the bash completion, made from the command line's own definitions and the table of control files.
import { availableCodecNames } from '../../dist/codec/registry.js';
import { deviceTable, registryTable } from '../../dist/control/attributes/table.js';
import { poolNames } from '../../dist/pool/registry.js';
import { commands, optionsOf, program } from './commands.js';

const NAMES_BY_FLAG = { '--algorithm': availableCodecNames(), '--pool': poolNames };
const FILES = 'compopt -o default 2>/dev/null || true';
const attributes = [...deviceTable, ...registryTable];

const offer = (words) => `words='${[...new Set(words)].join(' ')}'`;
const flagsOf = (command) => optionsOf(command).map(({ long }) => long);
const isPath = (placeholder) => /\b(path|file|dir|socket)\b|\/dev\//i.test(placeholder);
const namesOfAttributesWith = (method) => attributes.filter((row) => row[method]).map(({ name }) => name);

function completeValue({ long, flags, argChoices }) {
  const names = argChoices ?? NAMES_BY_FLAG[long];
  if (names) return offer(names);
  return isPath(flags.slice(flags.indexOf(long) + long.length)) ? FILES : ':';
}

function completeArgument(command) {
  if (command.name() === 'get') return offer(namesOfAttributesWith('read'));
  if (command.name() === 'set') return offer(namesOfAttributesWith('write'));
  return command.registeredArguments.length > 0 ? FILES : offer(flagsOf(command));
}

/** Patterns over "COMMAND PREVIOUS-WORD CURRENT-WORD". */
function casesOf(command) {
  const name = command.name();
  const valued = optionsOf(command).filter((option) => option.required);
  return [
    ...valued.map((option) => `"${name} ${option.long} "*) ${completeValue(option)} ;;`),
    `"${name} "*" -"*) ${offer(flagsOf(command))} ;;`,
    `"${name} "*) ${completeArgument(command)} ;;`,
  ];
}

const commandNames = commands.map((command) => command.name());
const attributeCases = namesOfAttributesWith('write').map((name) => `"set ${name} "*`);
const cases = [`${attributeCases.join(' | ')}) ${FILES} ;;`, ...commands.flatMap(casesOf)];

console.log(`# bash completion for uzram(1)

_uzram() {
  local current=\${COMP_WORDS[COMP_CWORD]} previous=\${COMP_WORDS[COMP_CWORD - 1]} words=''
  # bash splits --flag=value into three words.
  if [[ $current == = ]]; then
    current=''
  elif [[ $previous == = ]]; then
    previous=\${COMP_WORDS[COMP_CWORD - 2]}
  fi
  if ((COMP_CWORD == 1)) || [[ \${COMP_WORDS[1]} == help ]]; then
    if [[ $current == -* ]]; then ${offer(flagsOf(program))}; else ${offer([...commandNames, 'help'])}; fi
  else
    case "\${COMP_WORDS[1]} $previous $current" in
      ${cases.join('\n      ')}
    esac
  fi
  mapfile -t COMPREPLY < <(compgen -W "$words" -- "$current")
}

complete -F _uzram uzram`);
