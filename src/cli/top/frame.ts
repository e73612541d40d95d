import { formatSize } from '../format.js';
import { type DeviceOverview, type Overview, selectDevices } from '../status/overview.js';
import { commandFor } from '../status/suggest.js';
import { type Reading, deviceList, devicePanel } from './device-panel.js';
import { heatMap } from './heat-map.js';
import { type Canvas, type Line, flow, wrap } from './lines.js';

const MAX_HEAT_ROWS = 4;

/** What a frame shows: the latest overview, and the one before it for rates. */
export interface Scene {
  readonly now: Overview;
  readonly before: Overview | undefined;
  readonly names: readonly string[];
}

/** A reset or a new daemon starts the counters again, and there is then no rate to show. */
function readingOf(device: DeviceOverview, { now, before }: Scene): Reading {
  const stats = before?.devices.find(({ name }) => name === device.name)?.stats;
  if (!before || !stats || before.daemon.pid !== now.daemon.pid || now.takenAtMs <= before.takenAtMs)
    return { device };
  const wentBack = (['reads', 'writes', 'discards'] as const).some(
    (kind) =>
      device.stats[kind].requests < stats[kind].requests || device.stats[kind].bytes < stats[kind].bytes,
  );
  return wentBack
    ? { device }
    : { device, earlier: { stats, secondsAgo: (now.takenAtMs - before.takenAtMs) / 1000 } };
}

function formatUptime(seconds: number): string {
  const minutes = Math.floor(seconds / 60);
  if (minutes < 60) return `${minutes}m ${Math.floor(seconds % 60)}s`;
  return minutes < 1440
    ? `${Math.floor(minutes / 60)}h ${minutes % 60}m`
    : `${Math.floor(minutes / 1440)}d ${Math.floor(minutes / 60) % 24}h`;
}

function header({ daemon, costBytes, savingBytes }: Overview, { width, height }: Canvas): Line[] {
  return flow(
    [
      [`uzram ${daemon.version}`, 'bold'],
      [`up ${formatUptime(daemon.uptimeSeconds)}`],
      [`memory ${formatSize(costBytes)}`],
      [`net saving ${formatSize(savingBytes)}`],
      height < Infinity && ['q quits', 'dim'],
    ],
    width,
  );
}

function heat(device: DeviceOverview, { daemon }: Overview, canvas: Canvas, rows: number): Line[] {
  if (device.monitor.regions.length > 0) return heatMap(device, canvas, rows);
  if (device.monitor.enabled) return wrap('HEAT waiting for the access monitor', canvas.width, 'dim');
  const remedy =
    canvas.height < Infinity
      ? 'press m'
      : commandFor(daemon.socketPath, `set ${device.name} damon/enabled Y`);
  return wrap(`HEAT needs the access monitor: ${remedy}`, canvas.width, 'dim');
}

/** The fullest view that fits: panels with ever flatter heat maps, and at last a line for each device. */
export function drawFrame(scene: Scene, canvas: Canvas): Line[] {
  const { now } = scene;
  const top = header(now, canvas);
  const readings = selectDevices(now, scene.names).map((device) => readingOf(device, scene));
  if (readings.length === 0) {
    const command = commandFor(now.daemon.socketPath, `set ${now.devices[0]?.name ?? 'zram0'} disksize 1G`);
    return [...top, [], ...wrap(`No device has a size yet. To give one: ${command}`, canvas.width)];
  }
  for (let rows = MAX_HEAT_ROWS; rows > 0; rows--) {
    const panels = readings.flatMap((reading) => [
      [],
      ...devicePanel(reading, canvas),
      ...heat(reading.device, now, canvas, rows),
    ]);
    if (top.length + panels.length <= canvas.height) return [...top, ...panels];
  }
  const lines = [...top, [], ...deviceList(readings, canvas.width)];
  const hidden = lines.length + 1 - canvas.height;
  const advice =
    readings.length > 1
      ? 'name one device for its tiers and heat map'
      : 'a taller window shows the tiers and heat map';
  if (hidden <= 1) return [...lines, [[advice, 'dim'] as const]].slice(0, canvas.height);
  return [...lines.slice(0, canvas.height - 1), [[`and ${Math.min(hidden, readings.length)} more`, 'dim']]];
}
