import { setTimeout as sleep } from 'node:timers/promises';
import { tryLockFile } from '../../linux/file-lock.js';

const LOCK_PATH = '/run/uzram-swap.lock';
const RETRY_MS = 100;

/**
 * Runs one swapon or swapoff on the host at a time. Two at once could attach one export twice, and swap on both.
 * The lock ends with its process.
 */
export async function inTurn<Result>(work: () => Promise<Result>): Promise<Result> {
  let lock = tryLockFile(LOCK_PATH);
  for (; lock === undefined; lock = tryLockFile(LOCK_PATH)) await sleep(RETRY_MS);
  try {
    return await work();
  } finally {
    lock.release();
  }
}
