import { setFlagsFromString } from 'node:v8';

/**
 * Stops V8's young generation from growing to 32 MiB, which could never be swapped out. The flag for its size
 * is read before our code runs, but this one is read at each growth. V8 resets it whenever a thread starts.
 */
export function keepYoungHeapSmall(): void {
  setFlagsFromString('--semi-space-growth-factor=1');
  // So small a heap is not worth waking other threads for.
  setFlagsFromString('--no-parallel-scavenge');
}

/** Has V8 compact its old generation at each collection, and collect it soon after work. Compiled code is the same. */
export function keepOldHeapSmall(): void {
  setFlagsFromString('--optimize-for-size');
}
