// The watchdog's thread. It has to run when no page can be had, so its loop makes no garbage, not even a
// floating-point number, and makes every call that it may need each time round.

import { workerData } from 'node:worker_threads';
import { freeMemoryChunks } from '../../linux/free-memory.js';
import { libc } from '../../linux/libc.js';
import { type Address, Region } from '../../linux/memory.js';
import { Word, type WatchdogData } from './watchdog.js';

const LOOK_EVERY_MS = 1000;
const STUCK_LOOKS = 4;
const LOOKS_AFTER_KILL = 10;

const write = libc.func('int write(int, uintptr_t, size_t)') as (
  fd: number,
  from: Address,
  bytes: number,
) => number;
const { words, sysrqFd } = workerData as WatchdogData;
const command = new Region(1);
command.bytes.write('f');

for (let beat = 0, looks = 0; ;) {
  Atomics.wait(words, Word.never, 0, LOOK_EVERY_MS);
  const isLow = freeMemoryChunks() < Atomics.load(words, Word.floorChunks);
  const newBeat = Atomics.load(words, Word.beat);
  looks = looks < 0 || (isLow && newBeat === beat) ? looks + 1 : 0;
  beat = newBeat;
  const kills = looks === STUCK_LOOKS ? 1 : 0;
  write(sysrqFd, command.address, kills);
  Atomics.add(words, Word.kills, kills);
  looks -= kills * (STUCK_LOOKS + LOOKS_AFTER_KILL);
}
