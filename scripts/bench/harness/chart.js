import { formatNumber } from './report.js';

// Okabe and Ito's colours, which colour-blind readers can tell apart.
const COLOURS = ['#0072b2', '#e69f00', '#009e73', '#cc79a7', '#56b4e9', '#d55e00'];
const WIDTH = 760;
const MARGIN = 16;
const BAR_HEIGHT = 16;
const GROUP_GAP = 12;
const PLOT_TOP = 64;
const PLOT_HEIGHT = 260;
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
function drawBars({ groups }) {
  const left = 2 * MARGIN + CHARACTER_WIDTH * Math.max(...groups.map(({ label }) => label.length));
  const largest = Math.max(0, ...groups.flatMap(({ values }) => values.filter(Number.isFinite)));
  const scale = (WIDTH - left - VALUE_ROOM) / (largest || 1);
  const shapes = [];
  let y = PLOT_TOP;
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
  return { shapes, height: y };
}

/** Round values from zero to the first at or past `largest`. */
function ticksTo(largest) {
  const decade = 10 ** Math.floor(Math.log10(largest / 8));
  const step = [1, 2, 5, 10].map((factor) => factor * decade).find((size) => largest / size <= 8);
  return Array.from({ length: Math.ceil(largest / step) + 1 }, (_, index) => index * step);
}

/** A line for each series through its points, `{ x, y, mark }`, on axes from zero. */
function drawLines({ lines, xUnit }) {
  const [xTicks, yTicks] = ['x', 'y'].map((axis) =>
    ticksTo(Math.max(...lines.flat().map((point) => point[axis]))),
  );
  const bottom = PLOT_TOP + PLOT_HEIGHT;
  const xOf = (x) => Math.round(VALUE_ROOM + (x / xTicks.at(-1)) * (WIDTH - 2 * VALUE_ROOM));
  const yOf = (y) => Math.round(bottom - (y / yTicks.at(-1)) * PLOT_HEIGHT);
  const shapes = [
    ...yTicks.flatMap((y) => [
      box(xOf(0), yOf(y), xOf(xTicks.at(-1)) - xOf(0), 1, '#ddd'),
      text(xOf(0) - 8, yOf(y) + 4, formatNumber(y), ' text-anchor="end"'),
    ]),
    ...xTicks.map((x) => text(xOf(x), bottom + 20, `${formatNumber(x)} ${xUnit}`, ' text-anchor="middle"')),
    ...lines.flatMap((points, index) => [
      `<polyline points="${points.map(({ x, y }) => `${xOf(x)},${yOf(y)}`).join(' ')}" fill="none" stroke="${colourOf(index)}" stroke-width="2"/>`,
      ...points
        .filter(({ mark }) => mark)
        .map(({ x, y }) => box(xOf(x) - 3, yOf(y) - 3, 6, 6, colourOf(index))),
    ]),
  ];
  return { shapes, height: bottom + 2 * MARGIN };
}

/** Bars for a chart that has `groups`, and lines for one that has `lines`. */
export function renderChart(chart) {
  const { title, unit, series } = chart;
  const heading = unit ? `${title} (${unit})` : title;
  const { shapes, height } = chart.lines ? drawLines(chart) : drawBars(chart);
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" width="${WIDTH}" height="${height}" viewBox="0 0 ${WIDTH} ${height}" role="img" font-family="sans-serif" font-size="13" fill="#222">`,
    `<title>${escaped(heading)}</title>`,
    box(0, 0, WIDTH, height, '#fff'),
    text(MARGIN, 24, heading, ' font-size="15" font-weight="bold"'),
    ...legend(series),
    ...shapes,
    '</svg>\n',
  ].join('\n');
}
