import { resolve } from 'node:path';
import type { ZswapMode } from '../config/keys.js';
import { listKernelDevices } from '../host/kernel-devices.js';
import { ZswapParameters } from '../host/zswap/parameters.js';
import { messageOf } from '../linux/errno.js';
import { controlClientOf, isUnknownCall } from './tools.js';

interface ZswapAnswer {
  readonly mode: ZswapMode;
  readonly obstacle?: string;
}

/** Has the daemon put zswap in front of its swap, if the mode asks for that. Returns a warning if it was told to and cannot. */
export async function settleZswap(socketPath: string, mode?: ZswapMode | 'configured'): Promise<string[]> {
  try {
    const answer = await controlClientOf(socketPath).call<ZswapAnswer>('zswap', { mode });
    const isExpected = answer.mode === 'yes' || mode === 'auto';
    return answer.obstacle && isExpected ? [`going on without zswap, since ${answer.obstacle}`] : [];
  } catch (error) {
    if (!isUnknownCall(error)) return [`cannot tell whether zswap is in use: ${messageOf(error)}`];
    const isAsked = mode === 'auto' || mode === 'yes';
    return isAsked ? ['going on without zswap, since the daemon is too old for it: run `uzram reload`'] : [];
  }
}

/** Puts zswap's settings back if the swap that they were for has gone, whether or not its daemon lives. */
export async function releaseZswapIfUnused(socketPath: string, hasSwap: boolean): Promise<void> {
  const parameters = new ZswapParameters();
  const isOwner = async (): Promise<boolean> => (await parameters.readOwner()) === resolve(socketPath);
  if (hasSwap || (await parameters.readOwner()) === undefined) return;
  // The daemon first, which may be in the middle of changing them.
  if (await isOwner()) await settleZswap(socketPath);
  if ((await isOwner()) || !listKernelDevices().some(({ swaps }) => swaps.length > 0))
    await parameters.release();
}
