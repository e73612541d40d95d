// An ESLint rule. Imports of types count too: a circle of them is as hard to read as any other.
import { existsSync, readFileSync } from 'node:fs';
import { dirname, relative, resolve } from 'node:path';
import ts from 'typescript';

/** The source file that an import names, if it is one of the project's. */
function sourceOf(importer, specifier) {
  const path = resolve(dirname(importer), specifier.replace(/\.js$/, '.ts'));
  return specifier.startsWith('.') && existsSync(path) ? path : undefined;
}

const importsByText = new Map();

function importsOf(path) {
  const text = readFileSync(path, 'utf8');
  if (!importsByText.has(text)) importsByText.set(text, ts.preProcessFile(text).importedFiles);
  return importsByText.get(text).flatMap(({ fileName }) => sourceOf(path, fileName) ?? []);
}

/** The files on a way of imports from one to the other, both included. */
function findWay(from, to, visited) {
  if (from === to) return [to];
  if (visited.has(from)) return undefined;
  visited.add(from);
  for (const next of importsOf(from)) {
    const rest = findWay(next, to, visited);
    if (rest) return [from, ...rest];
  }
  return undefined;
}

export const noImportCircles = {
  meta: { type: 'problem', messages: { circle: 'This import closes a circle: {{way}}.' } },
  create(context) {
    const visited = new Set();
    const check = ({ source }) => {
      const imported = typeof source?.value === 'string' && sourceOf(context.filename, source.value);
      const way = imported && findWay(imported, context.filename, visited);
      if (!way) return;
      const names = way.map((path) => relative(dirname(context.filename), path));
      context.report({ node: source, messageId: 'circle', data: { way: names.join(' → ') } });
    };
    return {
      ImportDeclaration: check,
      ImportExpression: check,
      ExportNamedDeclaration: check,
      ExportAllDeclaration: check,
    };
  },
};
