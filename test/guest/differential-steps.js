import { seededRandom } from '../support/random.js';

export const DISK_PAGES = 128;
/** Stands for each side's own backing disk. */
export const BACKING_DISK = '/dev/backing';

const IO_STEPS = 110;
const COUNTER_FILES = ['mm_stat', 'io_stat', 'bd_stat', 'block_state'];
const SETTING_FILES = ['disksize', 'size', 'initstate', 'comp_algorithm', 'backing_dev', 'writeback_limit'];
const OTHER_FILES = ['writeback_limit_enable', 'debug_stat', 'stat', 'max_comp_streams'];
export const WRITE_ONLY_FILES = [
  'reset',
  'mem_limit',
  'mem_used_max',
  'compact',
  'idle',
  'writeback',
  'algorithm_params',
];
export const READABLE_FILES = [...COUNTER_FILES, ...SETTING_FILES, ...OTHER_FILES];

/** Good and bad values that may be written in any state, as none of them starts or resets the device. */
const VALUES = {
  disksize: ['0', 'garbage', ''],
  reset: ['0', 'yes', '-1', ''],
  comp_algorithm: ['lz4', 'lz4hc', 'zstd', 'deflate', 'brotli'],
  max_comp_streams: ['1', '8', 'many'],
  mem_limit: ['0', '0', '1G', '64m', '0x4000000', '100000001', 'none'],
  mem_used_max: ['0', '1', 'zero'],
  compact: ['1', 'anything'],
  idle: ['all', 'all', 'all', '86400', 'some', '-1'],
  writeback: ['idle', 'huge', 'huge_idle', 'incompressible', 'page_index=3', 'page_index=64'],
  writeback_limit: ['100000', '5000', 'lots', '-1'],
  writeback_limit_enable: ['0', '1', '2', 'maybe'],
  algorithm_params: ['algo=brotli level=1', 'priority=9', 'level=high', 'level='],
  initstate: ['1'],
  mm_stat: ['0'],
};

export const echo = (file, value) => ({ action: 'echo', file, value });
export const show = (file) => ({ action: 'show', file });

function anyEcho(random) {
  const file = random.pick(Object.keys(VALUES));
  const value = random.pick(VALUES[file]);
  return { ...echo(file, value), newline: value === '' || random.chance(0.7) };
}

function anyRange(random, maxPages) {
  const pages = random.between(1, maxPages);
  return { firstPage: random.below(DISK_PAGES - pages + 1), pages };
}

function anyStep(random) {
  const dice = random.fraction();
  if (dice < 0.3) return { action: 'write', ...anyRange(random, 12), seed: random.below(2 ** 30) };
  if (dice < 0.45) return { action: 'read', ...anyRange(random, 16) };
  if (dice < 0.55) return { action: 'discard', ...anyRange(random, 10) };
  if (dice < 0.62) return echo('writeback', random.pick(VALUES.writeback));
  if (dice < 0.67) return echo('idle', 'all');
  if (dice < 0.9) return anyEcho(random);
  return show(random.pick([...READABLE_FILES, ...WRITE_ONLY_FILES]));
}

/** A full pool and a spent budget. They stand apart, since both sides must fail at the same page. */
function limits(random) {
  const page = (firstPage, content) => ({
    action: 'write',
    firstPage,
    pages: 1,
    content,
    seed: random.below(2 ** 30),
  });
  return [
    ...[
      echo('mem_limit', '0'),
      page(0, 'incompressible'),
      page(1, 'text'),
      page(2, 'text'),
      echo('mem_limit', '4K'),
    ],
    ...[page(1, 'incompressible'), page(3, 'sameFilled'), echo('mem_limit', '0')],
    ...[echo('writeback_limit', '1'), echo('writeback_limit_enable', '1')],
    ...[echo('writeback', 'page_index=0'), echo('writeback', 'page_index=2'), show('writeback_limit')],
  ];
}

/** One life of a device: settings, a size, a client's traffic among more settings, and a reset. */
export function stepsOfLife(seed, { backed }) {
  const random = seededRandom(seed);
  const withCounters = (step) => [step, ...(step.action === 'show' ? [] : COUNTER_FILES.map(show))];
  return [
    ...[echo('writeback_limit', '100000'), echo('writeback_limit_enable', '0')],
    ...Array.from({ length: 25 }, () => anyEcho(random)),
    ...(backed ? [echo('backing_dev', BACKING_DISK)] : []),
    ...READABLE_FILES.map(show),
    echo('disksize', random.pick([`${DISK_PAGES * 4}K`, `${DISK_PAGES * 4096 - 100}`])),
    { action: 'attach' },
    ...[echo('disksize', '1M'), echo('backing_dev', BACKING_DISK), echo('reset', '1')],
    ...Array.from({ length: IO_STEPS }, () => anyStep(random)).flatMap(withCounters),
    ...limits(random).flatMap(withCounters),
    { action: 'read', firstPage: 0, pages: DISK_PAGES },
    ...READABLE_FILES.map(show),
    { action: 'detach' },
    echo('reset', '1'),
    ...['disksize', 'initstate', 'backing_dev', ...COUNTER_FILES].map(show),
  ];
}

export const hotPlugSteps = [
  ...[show('hot_add'), show('hot_add'), echo('hot_remove', '1'), echo('hot_remove', '1'), show('hot_add')],
  ...['x', '-1', '99', '1', '2'].map((value) => echo('hot_remove', value)),
  ...[echo('disksize', '1M'), { action: 'attach' }, echo('hot_remove', '0'), { action: 'detach' }],
  ...[echo('reset', '1'), echo('hot_add', '1'), show('hot_remove')],
];
