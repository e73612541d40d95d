/** A row's cells, by column. A cell that is left out stays blank. */
export type ClassRow = Readonly<Record<string, number | string>>;

/** The text of `classes`: a heading, the rows, and the totals of the `summed` columns. */
export function formatClassTable(
  columns: readonly string[],
  summed: readonly string[],
  rows: readonly ClassRow[],
): string {
  const totals: Record<string, number | string> = { [columns[0]]: 'Total' };
  for (const column of summed) totals[column] = rows.reduce((sum, row) => sum + Number(row[column] ?? 0), 0);
  const lines = [columns, ...[...rows, totals].map((row) => columns.map((name) => String(row[name] ?? '')))];
  const widths = columns.map((_, index) => Math.max(...lines.map((cells) => cells[index].length)));
  const align = (cells: readonly string[]): string =>
    cells.map((cell, index) => cell.padStart(widths[index])).join(' ');
  return lines.map((cells) => `${align(cells).trimEnd()}\n`).join('');
}
