import type { Overview } from '../status/overview.js';
import { DAEMON_FAMILIES, DEVICE_FAMILIES, type Sample } from './families.js';

function samplesOf(reading: number | Sample[] | undefined): Sample[] {
  return typeof reading === 'number' ? [[{}, reading]] : (reading ?? []);
}

function formatFamily(name: string, help: string, samples: readonly Sample[]): string {
  if (samples.length === 0) return '';
  const lines = samples.map(([labels, value]) => {
    const pairs = Object.entries(labels).map(
      ([label, text]) => `${label}="${text.replace(/["\\]/g, '\\$&').replaceAll('\n', '\\n')}"`,
    );
    return `uzram_${name}${pairs.length > 0 ? `{${pairs.join(',')}}` : ''} ${value}\n`;
  });
  const type = name.endsWith('_total') ? 'counter' : 'gauge';
  return `# HELP uzram_${name} ${help}\n# TYPE uzram_${name} ${type}\n${lines.join('')}`;
}

/** Prometheus's text format, without time stamps, which the textfile collector refuses. No overview: no daemon. */
export function formatMetrics(overview: Overview | undefined): string {
  const up = formatFamily('up', 'Whether the daemon answered.', samplesOf(overview ? 1 : 0));
  if (!overview) return up;
  const ofDaemon = DAEMON_FAMILIES.map(([name, help, read]) =>
    formatFamily(name, help, samplesOf(read(overview))),
  );
  const ofDevices = DEVICE_FAMILIES.map(([name, help, read]) => {
    const samples = overview.devices.flatMap((device) =>
      samplesOf(read(device)).map(([labels, value]): Sample => [{ device: device.name, ...labels }, value]),
    );
    return formatFamily(name, help, samples);
  });
  return [up, ...ofDaemon, ...ofDevices].join('');
}
