import { readFileSync } from 'node:fs';
import t from 'tap';
import { findSymbolTables } from '../../dist/linux/elf.js';

t.test("a program's symbols and their names are found, and nothing else", async (t) => {
  const program = readFileSync('/bin/sh');
  const [symbols, names, ...more] = findSymbolTables('/bin/sh').map(({ offset, sizeBytes }) =>
    program.subarray(offset, offset + sizeBytes),
  );
  const nameOf = (index) => names.toString('latin1', symbols.readUInt32LE(index * 24)).split('\0')[0];
  const found = Array.from({ length: symbols.length / 24 }, (_, index) => nameOf(index));
  t.ok(found.includes('execve'));
  t.match(names.toString('latin1'), /^\0[ -~\0]+\0$/);
  t.same(more, []);
});
