import { PAGE_BYTES } from '../../linux/memory.js';
import { poolNames } from '../../pool/registry.js';
import { ControlState, waitForDetach } from '../device-registry.js';
import { invalid, parseChoice, parseInteger, parseSize, quote } from '../values.js';
import { type Attribute, choiceLine, line } from './attribute.js';

function parseWholePages(value: string): number {
  return Math.ceil(parseSize(value) / PAGE_BYTES) * PAGE_BYTES;
}

export const deviceAttributes: readonly Attribute[] = [
  {
    name: 'disksize',
    summary: 'size of the device; setting it starts the device',
    rules: 'A size, rounded up to 4096 bytes. Zero is EINVAL, and over 16T is ENOMEM. EBUSY once started.',
    read: ({ device }) => line(device.sizeBytes),
    write: ({ device }, value) => device.setDiskSize(parseWholePages(value)),
  },
  {
    name: 'initstate',
    summary: 'whether the device is started',
    rules: '`0` or `1`.',
    read: ({ device }) => line(device.initialized),
  },
  {
    name: 'reset',
    summary: 'frees all data and restores every default',
    rules: 'A positive number. Stops running operations. EBUSY while a client is attached.',
    async write(owner, value) {
      parseInteger(value, 'the value', 1);
      await waitForDetach(owner.device);
      await owner.device.reset();
      owner.state = new ControlState();
    },
  },
  {
    name: 'mem_limit',
    summary: 'most memory that the pool may use',
    rules:
      'A size, rounded up to 4096 bytes; `0` is no limit. May change at any time, and shows in `mm_stat`. ' +
      'A write to the device that would exceed it fails and leaves the old data, unless `auto` can make room.',
    write({ device }, value) {
      device.memoryLimitBytes = parseWholePages(value);
    },
  },
  {
    name: 'mem_used_max',
    summary: 'sets the peak in mm_stat to the current use',
    rules: 'Only `0`.',
    write({ device }, value) {
      if (!/^\+?0+$/.test(value)) throw invalid(`only 0 resets the peak, not ${quote(value)}`);
      device.resetMemoryPeak();
    },
  },
  {
    name: 'zpool',
    summary: 'the allocator',
    rules: 'One of the [allocators](allocators.md) that it lists. EBUSY once started.',
    read: ({ device }) => choiceLine(poolNames, device.poolName),
    write: ({ device }, value) => device.setPool(parseChoice(value, 'the allocator', poolNames)),
  },
  {
    name: 'compact',
    summary: 'packs the pool and frees what that empties',
    rules: 'Any text. EINVAL until started.',
    longRunning: true,
    write: ({ device }, _value, context) => device.compact(context),
  },
  {
    name: 'idle',
    summary: 'marks pages idle, for writeback and recompress',
    rules:
      '`all`, or an age in seconds, which also clears the mark on younger pages. Skips same-filled and ' +
      'written-back pages. Any access clears the mark. EINVAL until started.',
    longRunning: true,
    write: ({ device }, value, context) =>
      device.markIdle(
        value.toLowerCase() === 'all' ? 'all' : parseInteger(value, 'the value, if not "all",'),
        context,
      ),
  },
  {
    name: 'last_error',
    summary: 'why the latest refused write was refused',
    rules: 'One line: the file, the cause and the errno. Empty if none was refused since the last reset.',
    read: ({ state }) => state.lastError && line(state.lastError),
  },
];
