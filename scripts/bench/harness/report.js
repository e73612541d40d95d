// A suite's result as text. The same tables serve the terminal and the docs.

/** Three digits or so, which is all that a timing is good for; four just above 1, where ratios of bytes lie. */
export function formatNumber(value) {
  if (!Number.isFinite(value)) return 'none';
  if (Math.abs(value) >= 1000) return Math.round(value).toLocaleString('en-US');
  return `${Number(value.toPrecision(value > 1 && value < 1.1 ? 4 : 3))}`;
}

/** A measurement that gave no number misses its target. */
export function isMet({ value, atLeast = -Infinity, atMost = Infinity }) {
  return Number.isFinite(value) && value >= atLeast && value <= atMost;
}

function withUnit(value, unit = '') {
  return `${formatNumber(value)}${['', 'x', '%'].includes(unit) ? '' : ' '}${unit}`;
}

function describeBounds({ atLeast, atMost, unit }) {
  if (atMost === undefined) return `at least ${withUnit(atLeast, unit)}`;
  if (atLeast === undefined) return `at most ${withUnit(atMost, unit)}`;
  return `${formatNumber(atLeast)} to ${withUnit(atMost, unit)}`;
}

export function targetTable(targets) {
  return {
    columns: ['Target', 'Wanted', 'Measured', 'Result'],
    rows: targets.map((target) => [
      target.name,
      describeBounds(target),
      withUnit(target.value, target.unit),
      isMet(target) ? 'met' : '**missed**',
    ]),
  };
}

/** The same figures for the manual, whose reader has no use for what we aim at. */
export function figureTable(targets) {
  return {
    columns: ['Measure', 'Value'],
    rows: targets.map(({ name, value, unit }) => [name, withUnit(value, unit)]),
  };
}

/** Aligned Markdown. Columns that hold numbers are set to the right. */
export function renderTable({ caption, columns, rows }) {
  const numeric = columns.map((_, column) => rows.some((row) => typeof row[column] === 'number'));
  const cells = [columns, ...rows].map((row) =>
    row.map((cell) => (typeof cell === 'number' ? formatNumber(cell) : cell)),
  );
  const widths = columns.map((_, column) => Math.max(3, ...cells.map((row) => row[column].length)));
  const rule = widths.map((width, column) => '-'.repeat(width - 1) + (numeric[column] ? ':' : '-'));
  const pad = (cell, column) =>
    numeric[column] ? cell.padStart(widths[column]) : cell.padEnd(widths[column]);
  const lines = [cells[0], rule, ...cells.slice(1)].map((row) => `| ${row.map(pad).join(' | ')} |`);
  return [...(caption ? [caption, ''] : []), ...lines].join('\n');
}

export function renderTables({ tables = [], targets = [] }, tableOfTargets = targetTable) {
  return [...tables, ...(targets.length > 0 ? [tableOfTargets(targets)] : [])].map(renderTable).join('\n\n');
}
