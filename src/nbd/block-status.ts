import { performance } from 'node:perf_hooks';
import type { BlockDevice, Extent } from '../device/block-device.js';
import { MAX_EXTENTS } from './limits.js';
import { CommandFlag } from './protocol.js';
import type { Request } from './request.js';
import { TURN_MS } from './tuning.js';

/** The extents from the start of the request's range. They may cover only a part; the client then asks again. */
export function collectExtents(device: BlockDevice, { offset, length, flags }: Request): Extent[] {
  const maxExtents = flags & CommandFlag.oneExtent ? 1 : MAX_EXTENTS;
  const deadlineMs = performance.now() + TURN_MS;
  const extents: Extent[] = [];
  let coveredBytes = 0;
  do {
    const next = device.extentAt(offset + coveredBytes, length - coveredBytes);
    const last = extents.at(-1);
    if (last?.state === next.state)
      extents[extents.length - 1] = { ...last, length: last.length + next.length };
    else if (extents.length < maxExtents) extents.push(next);
    else break;
    coveredBytes += next.length;
  } while (coveredBytes < length && performance.now() < deadlineMs);
  return extents;
}
