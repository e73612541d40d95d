// The table pulls in every codec and allocator, which would double the start-up time of each command. Commander
// makes help synchronously, so whether it is wanted is decided here.
const wantsHelp = process.argv.some((word) => ['help', '--help', '-h'].includes(word));
const table = wantsHelp ? await import('../../control/attributes/table.js') : undefined;

/** The attributes that can be read, or written, under their headings. */
export function attributeHelp(operation: 'read' | 'write'): string {
  const sections = Object.entries(table?.tableSections ?? {}).flatMap(([heading, attributes]) => {
    const usable = attributes.filter((attribute) => attribute[operation]);
    const width = Math.max(22, ...usable.map(({ name }) => name.length));
    const rows = usable.map(({ name, summary }) => `  ${name.padEnd(width)}  ${summary}\n`);
    return rows.length > 0 ? `\n${heading}:\n${rows.join('')}` : [];
  });
  const exitCodes = 'Exit codes: 0 done, 1 refused, 2 wrong usage, 3 no daemon, 130 stopped by Ctrl-C.';
  return `${sections.join('')}\n${exitCodes}\ndocs/control-files.md gives each attribute's values and errors.`;
}
