import { MAX_REGIONS } from '../../tiering/monitor/regions.js';
import { parseInteger, parseSwitch } from '../values.js';
import { type Attribute, columns, line } from './attribute.js';

const MAX_REGION_LINE_BYTES = 64;

export const tieringAttributes: readonly Attribute[] = [
  {
    name: 'auto',
    summary: 'moves cold pages down the tiers by itself',
    rules: 'A switch, off by default. Turning the [policy](tiering.md) on turns the monitor on too.',
    read: ({ tiering }) => line(tiering.auto),
    write({ tiering }, value) {
      tiering.auto = parseSwitch(value);
    },
  },
  {
    name: 'auto_cpu_percent',
    summary: 'share of one CPU that auto may use',
    rules: '1 to 100. It does not apply while a writer waits for room.',
    read: ({ tiering }) => line(tiering.cpuQuotaPercent),
    write({ tiering }, value) {
      tiering.cpuQuotaPercent = parseInteger(value.replace(/\s*%$/, ''), 'the percentage', 1, 100);
    },
  },
  {
    name: 'auto_cold_seconds',
    summary: 'how long a page goes unused before it is cold',
    rules: 'A number of seconds.',
    read: ({ tiering }) => line(tiering.coldAfterSeconds),
    write({ tiering }, value) {
      tiering.coldAfterSeconds = parseInteger(value, 'the age in seconds');
    },
  },
  {
    name: 'auto_stat',
    summary: 'what auto did, and why writes were refused',
    rules: 'A name and a number on each line.',
    read: ({ tiering }) =>
      Object.entries(tiering.counters())
        .map(([name, count]) => line(`${name} ${count}`))
        .join(''),
  },
  {
    name: 'damon/enabled',
    summary: 'whether the access monitor runs',
    rules: 'A switch, shown as `Y` or `N`; off by default. See the [access monitor](access-monitor.md).',
    read: ({ tiering }) => line(tiering.monitor.enabled ? 'Y' : 'N'),
    write({ tiering }, value) {
      tiering.monitor.enabled = parseSwitch(value);
    },
  },
  {
    name: 'damon/aggr_interval_us',
    summary: "the monitor's aggregation interval",
    rules: 'Microseconds. It tunes itself.',
    read: ({ tiering }) => line(Math.round(tiering.monitor.aggregationIntervalUs)),
  },
  {
    name: 'damon/estimated_memory_bandwidth',
    summary: 'estimated rate of access',
    rules: 'Bytes a second.',
    read: ({ tiering }) => line(Math.round(tiering.monitor.estimatedBytesPerSecond())),
  },
  {
    name: 'damon/memory_idle_ms_percentiles',
    summary: 'idle time at percentiles 0 to 100',
    rules: '101 values in milliseconds, with commas between them. They are negative for regions in use.',
    read: ({ tiering }) => line(tiering.monitor.idleMsPercentiles().map(Math.round).join(',')),
  },
  {
    name: 'damon/regions',
    summary: "the monitor's latest regions",
    rules:
      'A line each: first page, one past the last page, samples out of 20 that saw an access, and for how many ' +
      'aggregations and milliseconds that level has held.',
    maxBytes: () => MAX_REGIONS * MAX_REGION_LINE_BYTES,
    read: ({ tiering }) =>
      tiering.monitor.regions
        .map(({ firstPage, endPage, accesses, age, ageMs }) =>
          line(columns(firstPage, endPage, accesses, age, ageMs)),
        )
        .join(''),
  },
];
