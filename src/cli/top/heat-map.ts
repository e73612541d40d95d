import { PAGE_BYTES } from '../../linux/memory.js';
import { type MonitoredRegion, SAMPLES_PER_AGGREGATION } from '../../tiering/monitor.js';
import { formatSize } from '../format.js';
import type { DeviceOverview } from '../status/overview.js';
import type { Style } from '../status/paint.js';
import { type Canvas, type Line, type Span, flow } from './lines.js';

/** From idle to hottest. The shapes tell the levels apart without colour. */
const SHAPES = { unicode: '·░▒▓█', ascii: '.-+*#' };
const STYLES: readonly Style[] = ['dim', 'cyan', 'green', 'yellow', 'red'];

/** A cell takes the level of its hottest region, so that a small hot range shows on any device. */
export function heatLevels(regions: readonly MonitoredRegion[], cellCount: number): Uint8Array {
  const levels = new Uint8Array(cellCount);
  const pageCount = regions[regions.length - 1].endPage;
  for (const { firstPage, endPage, accesses } of regions) {
    const level = Math.ceil((accesses * (STYLES.length - 1)) / SAMPLES_PER_AGGREGATION);
    const endCell = Math.ceil((endPage * cellCount) / pageCount);
    for (let cell = Math.floor((firstPage * cellCount) / pageCount); cell < endCell; cell++) {
      levels[cell] = Math.max(levels[cell], level);
    }
  }
  return levels;
}

export function heatMap(
  { monitor, sizeBytes }: DeviceOverview,
  { width, unicode }: Canvas,
  rows: number,
): Line[] {
  const shapes = unicode ? SHAPES.unicode : SHAPES.ascii;
  const levels = heatLevels(monitor.regions, rows * width);
  const map = Array.from({ length: rows }, (_, row): Line => {
    const runs =
      levels
        .subarray(row * width, (row + 1) * width)
        .join('')
        .match(/(.)\1*/g) ?? [];
    return runs.map((run): Span => [shapes[Number(run[0])].repeat(run.length), STYLES[Number(run[0])]]);
  });
  const activePages = monitor.regions.reduce(
    (sum, { firstPage, endPage, accesses }) => sum + (accesses > 0 ? endPage - firstPage : 0),
    0,
  );
  const caption = flow(
    [
      [`HEAT idle ${shapes} hot`, 'dim'],
      [`${formatSize(activePages * PAGE_BYTES)} active`],
      [`${formatSize(sizeBytes / levels.length)} a cell`],
      [`every ${Number((monitor.aggregationIntervalUs / 1e6).toFixed(1))} s`],
    ],
    width,
  );
  return [...caption, ...map];
}
