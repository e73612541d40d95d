// Runs in the guest: plays $SHARE/steps.json on kernel zram and on uzram, and saves what each step gave.
import { execFileSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import * as fs from 'node:fs';
import { libc } from '../../dist/linux/libc.js';
import { Region } from '../../dist/linux/memory.js';
import { anyPage, manyPages, PAGE, pageMakers } from '../support/pages.js';
import { seededRandom } from '../support/random.js';
import { BACKING_DISK, DISK_PAGES } from './differential-steps.js';

const BLKDISCARD = 0x1277;
const ioctl = libc.func('int ioctl(int, unsigned long, void *)');
const [socket, control] = process.argv.slice(2);
/** Direct I/O needs aligned memory. */
const { bytes } = new Region(DISK_PAGES * PAGE);

const kernel = {
  disk: '/dev/zram0',
  backingDisk: '/dev/vda',
  pathOf(file) {
    if (file.startsWith('hot_')) return `/sys/class/zram-control/${file}`;
    return file === 'block_state' ? `/sys/kernel/debug/zram/zram0/${file}` : `/sys/block/zram0/${file}`;
  },
};

const uzram = {
  disk: '/dev/nbd0',
  backingDisk: '/dev/vdb',
  pathOf: (file) => `${control}/${file.startsWith('hot_') ? 'zram-control' : 'zram0'}/${file}`,
  connect: () => execFileSync('nbd-client', ['-u', socket, '/dev/nbd0', '-b', '4096'], { stdio: 'pipe' }),
  disconnect: () => execFileSync('nbd-client', ['-d', '/dev/nbd0'], { stdio: 'pipe' }),
};

const contents = new Map();

const actions = {
  echo(side, { file, value, newline = true }) {
    const text = value.replace(BACKING_DISK, side.backingDisk) + (newline ? '\n' : '');
    fs.writeFileSync(side.pathOf(file), text);
  },
  show: (side, { file }) =>
    fs.readFileSync(side.pathOf(file), 'utf8').replace(side.backingDisk, BACKING_DISK),
  mode: (side, { file }) => (fs.statSync(side.pathOf(file)).mode & 0o777).toString(8),
  attach(side) {
    side.connect?.();
    side.fd = fs.openSync(side.disk, fs.constants.O_RDWR | fs.constants.O_DIRECT);
  },
  detach(side) {
    fs.closeSync(side.fd);
    side.disconnect?.();
  },
  write(side, step) {
    const { firstPage, pages, seed, content } = step;
    if (!contents.has(step))
      contents.set(step, manyPages(seededRandom(seed), pages, pageMakers[content] ?? anyPage));
    contents.get(step).copy(bytes);
    return `${fs.writeSync(side.fd, bytes, 0, pages * PAGE, firstPage * PAGE)} bytes`;
  },
  read(side, { firstPage, pages }) {
    const bytesRead = fs.readSync(side.fd, bytes, 0, pages * PAGE, firstPage * PAGE);
    return `${bytesRead} bytes, ${createHash('md5').update(bytes.subarray(0, bytesRead)).digest('hex')}`;
  },
  discard: (side, { firstPage, pages }) =>
    `ioctl gave ${ioctl(side.fd, BLKDISCARD, BigUint64Array.of(BigInt(firstPage * PAGE), BigInt(pages * PAGE)))}`,
};

function outcomeOf(side, step) {
  try {
    return actions[step.action](side, step) ?? 'ok';
  } catch (error) {
    if (!error.code) throw error;
    return error.code;
  }
}

const runs = JSON.parse(fs.readFileSync(`${process.env.SHARE}/steps.json`, 'utf8'));
const outcomes = runs.map((steps, index) => {
  console.log(`run ${index + 1} of ${runs.length}`);
  return steps.map((step) => ({ kernel: outcomeOf(kernel, step), uzram: outcomeOf(uzram, step) }));
});
fs.writeFileSync(`${process.env.SHARE}/outcomes.json`, JSON.stringify(outcomes));
