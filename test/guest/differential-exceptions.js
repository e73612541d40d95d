// Every way in which uzram deliberately differs from the guest's kernel zram (Linux 6.12). Anything else fails the test.
import { BACKING_DISK, echo, show } from './differential-steps.js';

const started = [echo('backing_dev', BACKING_DISK), echo('disksize', '1M')];

/** Each runs on a device that was just reset. `kernel` and `uzram` are what the last step gives. */
export const differentOutcomes = [
  ...['1.5G', '1 G'].map((size) => ({
    why: `sizes are taken as meant: ${size}`,
    steps: [echo('disksize', size), show('disksize')],
    kernel: '4096\n',
    uzram: `${parseFloat(size) * 2 ** 30}\n`,
  })),
  ...['1,5G', '1Gigs', '010M'].map((size) => ({
    why: `a size that could be misread is refused: ${size}`,
    steps: [echo('disksize', size)],
    kernel: 'ok',
    uzram: 'EINVAL',
  })),
  {
    why: 'letter case does not matter',
    steps: [echo('comp_algorithm', 'ZSTD')],
    kernel: 'EINVAL',
    uzram: 'ok',
  },
  {
    why: "the backing store's path is the owner's",
    steps: [{ action: 'mode', file: 'backing_dev' }],
    kernel: '644',
    uzram: '600',
  },
  { why: 'CR LF does not matter', steps: [echo('writeback_limit', '7\r')], kernel: 'EINVAL', uzram: 'ok' },
  {
    why: 'a switch takes words',
    steps: [echo('writeback_limit_enable', 'on')],
    kernel: 'EINVAL',
    uzram: 'ok',
  },
  { why: 'reset takes any positive number', steps: [echo('reset', '70000')], kernel: 'ERANGE', uzram: 'ok' },
  {
    why: 'an unknown key is refused',
    steps: [echo('algorithm_params', 'levle=3')],
    kernel: 'ok',
    uzram: 'EINVAL',
  },
  {
    why: 'a bad level is refused when it is written, and not by disksize',
    steps: [echo('comp_algorithm', 'deflate'), echo('algorithm_params', 'level=99')],
    kernel: 'ok',
    uzram: 'EINVAL',
  },
  {
    why: 'parameters are fixed once the device has a size, as in newer kernels',
    steps: [...started, echo('algorithm_params', 'level=1')],
    kernel: 'ok',
    uzram: 'EBUSY',
  },
  {
    why: "the guest's kernel is built without secondary algorithms",
    steps: [echo('algorithm_params', 'priority=1 level=3')],
    kernel: 'EINVAL',
    uzram: 'ok',
  },
  ...['type=idle', 'page_indexes=1-9'].map((value) => ({
    why: `writeback takes ${value}, as in newer kernels`,
    steps: [...started, echo('writeback', value)],
    kernel: 'EINVAL',
    uzram: 'ok',
  })),
  {
    why: 'a page past the end is ERANGE, as in newer kernels',
    steps: [...started, echo('writeback', 'page_index=256')],
    kernel: 'EINVAL',
    uzram: 'ERANGE',
  },
  {
    why: 'reset restores every default',
    steps: [echo('writeback_limit', '7'), echo('reset', '1'), show('writeback_limit')],
    kernel: '7\n',
    uzram: '0\n',
  },
];

/** Keeps a column's width, and whether it is zero. */
const blur = (column) => (Number(column) === 0 ? column : 'some'.padStart(column.length));

const mapColumns = (text, change) => {
  let index = 0;
  return text.replace(/ *\d+/g, (column) => change(column, index++));
};
const hide = (column) => '*'.repeat(column.length);

/** By file: what is left out before the two texts are compared. */
export const incomparable = {
  // The libraries' versions differ, and so do the allocators' metadata and the moments at which they compact.
  mm_stat: (text) =>
    mapColumns(text, (column, index) =>
      index === 1 ? blur(column) : [2, 4, 6].includes(index) ? hide(column) : column,
    ),
  // Times differ, the NBD driver reads a partition table, and zram counts no discards. Sectors written must agree.
  stat: (text) => mapColumns(text, (column, index) => (index === 6 ? column : hide(column))),
  // The two sides take each step one after the other.
  block_state: (text) => text.replace(/[ \d]{12}\.\d{6}/g, 'time'),
  // The guest's kernel has no lzo.
  comp_algorithm: (text) => text.replace('lzo ', ''),
  // uzram has threads where the kernel has a stream for each CPU.
  max_comp_streams: (text) => mapColumns(text, hide),
};
