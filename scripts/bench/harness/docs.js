import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import * as prettier from 'prettier';
import { renderChart } from './chart.js';
import { figureTable, renderTables } from './report.js';

/** The page's text before and after a suite's figures. Throws if the page has no place for them. */
export function splitAtMarkers(pagePath, suiteName) {
  const page = readFileSync(pagePath, 'utf8');
  const opening = `<!-- bench:${suiteName} -->`;
  const closing = `<!-- /bench:${suiteName} -->`;
  const start = page.indexOf(opening);
  const end = page.indexOf(closing, start);
  if (start < 0 || end < 0) throw new Error(`${pagePath} needs the lines ${opening} and ${closing}`);
  return [page.slice(0, start + opening.length), page.slice(end)];
}

/** Rewrites one suite's part of its page, and its charts. The rest of the page stays as it is. */
export async function updateDocs(docsFolder, { name, docsPage, charts = [], ...result }, machine) {
  const pagePath = join(docsFolder, docsPage);
  const [before, after] = splitAtMarkers(pagePath, name);
  mkdirSync(join(docsFolder, 'images'), { recursive: true });
  const pictures = charts.map((chart) => {
    writeFileSync(join(docsFolder, 'images', `${chart.name}.svg`), renderChart(chart));
    return `![${chart.title}](images/${chart.name}.svg)`;
  });
  const method = `Method: ${result.method} Measured by \`npm run bench -- ${name}\` on ${machine}.`;
  const page = [before, ...pictures, renderTables(result, figureTable), method, after].join('\n\n');
  const style = await prettier.resolveConfig(pagePath);
  writeFileSync(pagePath, await prettier.format(page, { ...style, filepath: pagePath }));
}
