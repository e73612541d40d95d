import type { PageType } from '../../device/store/scan.js';
import { openBacking } from '../../device/writeback/open-backing.js';
import type { WritebackRequest } from '../../device/writeback/writeback.js';
import { ErrnoError } from '../../linux/errno.js';
import {
  invalid,
  parseArguments,
  parseChoice,
  parseInteger,
  parsePath,
  parseSwitch,
  quote,
  valueOf,
} from '../values.js';
import { type Attribute, line } from './attribute.js';

const PAGE_TYPES: readonly PageType[] = ['idle', 'huge', 'huge_idle', 'incompressible'];
const WRITEBACK_KEYS = ['type', 'page_index', 'page_indexes'];

function parseRange(key: string, text: string): [first: number, last: number] {
  const isSingle = key === 'page_index';
  const match = (isSingle ? /^(\d+)$/ : /^(\d+)-(\d+)$/).exec(text);
  if (!match) throw invalid(`${key} must be ${isSingle ? 'a page number' : 'LOW-HIGH'}, not ${quote(text)}`);
  const [first, last] = [Number(match[1]), Number(match.at(-1))];
  if (first > last) throw new ErrnoError('ERANGE', `the range ${text} ends before it starts`);
  return [first, last];
}

function parseWritebackRequest(value: string): WritebackRequest {
  const types: PageType[] = [];
  const ranges: [number, number][] = [];
  for (const argument of parseArguments(value.replace(/(?<=\d)\s*-\s*(?=\d)/g, '-'))) {
    const isBareType = argument.value === undefined && !WRITEBACK_KEYS.includes(argument.key);
    const text = isBareType ? argument.key : valueOf(argument, WRITEBACK_KEYS);
    if (isBareType || argument.key === 'type') types.push(parseChoice(text, 'the type', PAGE_TYPES));
    else ranges.push(parseRange(argument.key, text));
  }
  if (types.length > 1) throw invalid('give one type at a time; huge_idle means both huge and idle');
  if (types.length + ranges.length === 0) throw invalid('give a type such as idle, or page_index=N');
  return { type: types[0], ranges: ranges.length > 0 ? ranges : undefined };
}

export const writebackAttributes: readonly Attribute[] = [
  {
    name: 'backing_dev',
    summary: 'the block device or file for writeback',
    rules:
      'A path, or `none`. It is opened exclusively, and a missing file is created. One that is in use, or ' +
      'that holds a file system or another known signature, is refused. EBUSY once started.',
    verbatim: true,
    read: ({ device }) => line(device.backingPath ?? 'none'),
    write({ device, state }, value, { directory }) {
      if (value.trim().toLowerCase() === 'none') return device.setBacking(undefined);
      return device.setBacking(() => openBacking(parsePath(value, directory), { force: state.forceBacking }));
    },
  },
  {
    name: 'backing_dev_force',
    summary: 'lets backing_dev overwrite a file system',
    rules: 'A switch, off by default. Turn it on before writing `backing_dev`.',
    read: ({ state }) => line(state.forceBacking),
    write({ state }, value) {
      state.forceBacking = parseSwitch(value);
    },
  },
  {
    name: 'backing_dev_encrypt',
    summary: 'whether the backing store is encrypted',
    rules: 'A switch, on by default. Turn it off only for a store on dm-crypt. EBUSY once started.',
    read: ({ device }) => line(device.encryptBacking),
    write: ({ device }, value) => device.setEncryptBacking(parseSwitch(value)),
  },
  {
    name: 'writeback',
    summary: 'moves pages to the backing store',
    rules:
      '`idle`, `huge`, `huge_idle` or `incompressible`, each also as `type=X`; or any number of `page_index=N` ' +
      'and `page_indexes=LOW-HIGH`. The largest objects go first, and a page touched meanwhile is skipped. ' +
      'EINVAL until started, ENODEV without a backing store, ERANGE for a bad range, EIO when the budget is ' +
      'spent, ENOSPC when the store is full, EAGAIN during a recompression or another writeback.',
    longRunning: true,
    write: ({ device }, value, context) => device.writeback(parseWritebackRequest(value), context),
  },
  {
    name: 'writeback_limit',
    summary: 'remaining writeback budget, in 4 KiB blocks',
    rules: 'A number, 0 by default.',
    read: ({ device }) => line(device.writebackLimit),
    write({ device }, value) {
      device.writebackLimit = parseInteger(value, 'the budget, in 4 KiB blocks,');
    },
  },
  {
    name: 'writeback_limit_enable',
    summary: 'whether the budget applies',
    rules: 'A switch, off by default. Any number but 0 turns it on.',
    read: ({ device }) => line(device.writebackLimitEnabled),
    write({ device }, value) {
      device.writebackLimitEnabled = /^\+?\d+$/.test(value) ? Number(value) > 0 : parseSwitch(value);
    },
  },
  {
    name: 'writeback_batch_size',
    summary: 'blocks that writeback has in flight',
    rules: 'At least 1; 32 by default.',
    read: ({ device }) => line(device.writebackBatchSize),
    write({ device }, value) {
      device.writebackBatchSize = parseInteger(value, 'the batch size', 1, 2 ** 32 - 1);
    },
  },
  {
    name: 'compressed_writeback',
    summary: 'whether pages go out still compressed',
    rules: 'A switch, off by default. When on, several pages share a block. EBUSY once started.',
    read: ({ device }) => line(device.compressedWriteback),
    write: ({ device }, value) => device.setCompressedWriteback(parseSwitch(value)),
  },
];
