import { formatNumber } from './report.js';

// Okabe and Ito's colours, which colour-blind readers can tell apart.
const COLOURS = ['#0072b2', '#e69f00', '#009e73', '#cc79a7', '#56b4e9', '#d55e00'];
const WIDTH = 760;
const MARGIN = 16;
const BAR_HEIGHT = 16;
const GROUP_GAP = 12;
const BARS_TOP = 64;
const VALUE_ROOM = 56;
const CHARACTER_WIDTH = 7;

const escaped = (text) => text.replace(/[&<>"]/g, (character) => `&#${character.charCodeAt(0)};`);
const text = (x, y, words, attributes = '') =>
  `<text x="${x}" y="${y}"${attributes}>${escaped(words)}</text>`;
const box = (x, y, width, height, fill) =>
  `<rect x="${x}" y="${y}" width="${width}" height="${height}" fill="${fill}"/>`;
const colourOf = (seriesIndex) => COLOURS[seriesIndex % COLOURS.length];

function legend(series) {
  let x = MARGIN;
  return series.flatMap((name, index) => {
    const entry = [box(x, 38, 12, 12, colourOf(index)), text(x + 17, 49, name)];
    x += 36 + name.length * CHARACTER_WIDTH;
    return entry;
  });
}

/** Horizontal bars from zero: a group for each label, and in it a bar for each series that has a value. */
export function renderChart({ title, unit, series, groups }) {
  const left = 2 * MARGIN + CHARACTER_WIDTH * Math.max(...groups.map(({ label }) => label.length));
  const largest = Math.max(0, ...groups.flatMap(({ values }) => values.filter(Number.isFinite)));
  const scale = (WIDTH - left - VALUE_ROOM) / (largest || 1);
  const heading = unit ? `${title} (${unit})` : title;
  const shapes = [text(MARGIN, 24, heading, ' font-size="15" font-weight="bold"'), ...legend(series)];
  let y = BARS_TOP;
  for (const { label, values } of groups) {
    const top = y;
    values.forEach((value, index) => {
      if (!Number.isFinite(value)) return;
      const width = Math.max(1, Math.round(value * scale));
      shapes.push(box(left, y, width, BAR_HEIGHT - 2, colourOf(index)));
      shapes.push(text(left + width + 5, y + 11, formatNumber(value), ' font-size="12"'));
      y += BAR_HEIGHT;
    });
    shapes.push(text(left - 8, (top + y) / 2 + 3, label, ' text-anchor="end"'));
    y += GROUP_GAP;
  }
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" width="${WIDTH}" height="${y}" viewBox="0 0 ${WIDTH} ${y}" role="img" font-family="sans-serif" font-size="13" fill="#222">`,
    `<title>${escaped(heading)}</title>`,
    box(0, 0, WIDTH, y, '#fff'),
    ...shapes,
    '</svg>\n',
  ].join('\n');
}
