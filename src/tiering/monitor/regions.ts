import type { Device } from '../../device/device.js';

/** Neighbouring pages that are taken to be used alike. */
export interface MonitoredRegion {
  readonly firstPage: number;
  /** One past the last page. */
  readonly endPage: number;
  /** In how many of the latest aggregation's samples an access was seen. */
  readonly accesses: number;
  /** For how many aggregations that level has held, and for how long. */
  readonly age: number;
  readonly ageMs: number;
}

export const SAMPLES_PER_AGGREGATION = 20;

/** An estimate, at a bounded cost, of which parts of a device are in use. */
export interface Monitor {
  /** May be set at any time; sampling runs only while the device has a size. */
  enabled: boolean;
  readonly aggregationIntervalUs: number;
  /** The latest finished aggregation, in page order. Empty before the first. */
  readonly regions: readonly MonitoredRegion[];
  estimatedBytesPerSecond(): number;
  /** 101 values: each byte's idle time at percentiles 0 to 100, negative for accessed regions. */
  idleMsPercentiles(): number[];
}

const MIN_REGIONS = 10;
export const MAX_REGIONS = 1000;

/** A split makes this many regions of one, and more where there is room. */
export const PIECES_PER_SPLIT = 4;
const MAX_SPARE_CUTS = 64;

/** A region as the monitor works on it. Merging makes its counts and ages fractional. */
export interface TrackedRegion {
  firstPage: number;
  endPage: number;
  /** Samples of this aggregation that found an access, and that found a page at all. */
  accesses: number;
  stored: number;
  /** The same for the aggregation before. */
  lastAccesses: number;
  lastStored: number;
  /** The page in which the latest sample saw an access, or -1, and how many such pages were then accessed again. */
  followedPage: number;
  repeats: number;
  age: number;
  ageMs: number;
}

/** Gives a fraction from 0 up to 1. */
export type Random = () => number;

export function pagesOf(region: Pick<MonitoredRegion, 'firstPage' | 'endPage'>): number {
  return region.endPage - region.firstPage;
}

export function evenRegions(pageCount: number): TrackedRegion[] {
  const whole = {
    firstPage: 0,
    endPage: pageCount,
    accesses: 0,
    stored: 0,
    lastAccesses: 0,
    lastStored: 0,
    followedPage: -1,
    repeats: 0,
    age: 0,
    ageMs: 0,
  };
  const cuts = Array.from({ length: MIN_REGIONS }, (_, index) =>
    Math.floor((pageCount * index) / MIN_REGIONS),
  );
  return cutRegion(whole, cuts);
}

/** The region that holds a page. */
export function regionAt(regions: readonly TrackedRegion[], page: number): TrackedRegion {
  let [low, high] = [0, regions.length - 1];
  while (low < high) {
    const middle = (low + high) >> 1;
    if (regions[middle].endPage <= page) low = middle + 1;
    else high = middle;
  }
  return regions[low];
}

/** Checks one random page of each region, and the page in which it last saw an access. */
export function sampleRegions(
  regions: readonly TrackedRegion[],
  device: Pick<Device, 'accessedAtMs'>,
  sinceMs: number,
  random: Random,
): void {
  for (const region of regions) {
    if (region.followedPage >= 0 && device.accessedAtMs(region.followedPage) >= sinceMs) region.repeats++;
    const page = region.firstPage + Math.floor(random() * pagesOf(region));
    const accessedAtMs = device.accessedAtMs(page);
    if (accessedAtMs > 0) region.stored++;
    if (accessedAtMs >= sinceMs) region.accesses++;
    region.followedPage = accessedAtMs >= sinceMs ? page : -1;
  }
}

/** A level holds while it stays on the same side of zero, and within the chance spread of its samples. */
export function ageRegions(regions: readonly TrackedRegion[], elapsedMs: number): void {
  for (const region of regions) {
    const [now, before] = [region.accesses, region.lastAccesses];
    const holds = now > 0 === before > 0 && Math.abs(now - before) <= 2 * Math.sqrt(Math.max(now, before));
    region.age = holds ? region.age + 1 : 0;
    region.ageMs = holds ? region.ageMs + elapsedMs : 0;
  }
}

function areAlike(left: TrackedRegion, right: TrackedRegion, tolerance: number): boolean {
  if (Math.abs(left.accesses - right.accesses) > tolerance) return false;
  // Keeping data apart from emptiness tells the scout where to look.
  return Math.abs(left.stored - right.stored) <= SAMPLES_PER_AGGREGATION / 4 + tolerance;
}

/**
 * Joins neighbours whose counts differ by `tolerance` at most, but not into fewer than MIN_REGIONS.
 * A tolerance that admits everything leaves twice that many at most.
 */
export function mergeRegions(regions: readonly TrackedRegion[], tolerance: number): TrackedRegion[] {
  const maxPages = Math.ceil(regions[regions.length - 1].endPage / MIN_REGIONS);
  const merged: TrackedRegion[] = [];
  for (const [index, region] of regions.entries()) {
    const last = merged.at(-1);
    const tooFew = merged.length + regions.length - index <= MIN_REGIONS;
    if (!last || tooFew || region.endPage - last.firstPage > maxPages || !areAlike(last, region, tolerance)) {
      merged.push(region);
      continue;
    }
    const share = pagesOf(region) / (region.endPage - last.firstPage);
    last.accesses += (region.accesses - last.accesses) * share;
    last.stored += (region.stored - last.stored) * share;
    last.age += (region.age - last.age) * share;
    last.ageMs += (region.ageMs - last.ageMs) * share;
    last.endPage = region.endPage;
  }
  return merged;
}

/** Starts the next aggregation's pieces of a region. Cuts that lie outside it are ignored. */
function cutRegion(region: TrackedRegion, cuts: number[]): TrackedRegion[] {
  const pieces: TrackedRegion[] = [];
  let firstPage = region.firstPage;
  for (const endPage of [...cuts.sort((left, right) => left - right), region.endPage]) {
    if (endPage <= firstPage || endPage > region.endPage) continue;
    const [lastAccesses, lastStored] = [Math.round(region.accesses), Math.round(region.stored)];
    pieces.push({
      firstPage,
      endPage,
      accesses: 0,
      stored: 0,
      lastAccesses,
      lastStored,
      followedPage: -1,
      repeats: 0,
      age: region.age,
      ageMs: region.ageMs,
    });
    firstPage = endPage;
  }
  return pieces;
}

/** Cuts at ever greater distances on both sides of a page, so that some piece fits whatever lies around it. */
export function cutsAround(page: number, region: TrackedRegion): number[] {
  const cuts: number[] = [];
  for (let distance = 4; distance < pagesOf(region); distance *= 8)
    cuts.push(page - distance, page + distance);
  return cuts.filter((cut) => cut > region.firstPage && cut < region.endPage);
}

/**
 * Splits each region at random points, and near each end at a distance whose order of magnitude is random: a
 * misplaced edge is mostly near the true one, where an even choice would hardly ever fall in a large region.
 * Of what is left of `room`, half is shared out evenly, and half by the data that each region holds.
 */
export function splitRegions(
  regions: readonly TrackedRegion[],
  extraCuts: readonly number[],
  room: number,
  random: Random,
): TrackedRegion[] {
  const halfSpare = (room - regions.length * PIECES_PER_SPLIT - extraCuts.length) / 2;
  const allData = regions.reduce((sum, region) => sum + pagesOf(region) * region.stored, 0);
  return regions.flatMap((region) => {
    const { firstPage, endPage, stored } = region;
    const pages = pagesOf(region);
    const spare = halfSpare / regions.length + (stored > 0 ? (halfSpare * pages * stored) / allData : 0);
    const spareCuts = Math.floor(Math.min(spare, MAX_SPARE_CUTS));
    // In an empty region only the ends are worth a closer look.
    const [points, edgePairs] = stored > 0 ? [1 + spareCuts, 1] : [1, 1 + (spareCuts >> 1)];
    const spread = (count: number): number[] =>
      Array.from({ length: count }, (_, index) => (index + random()) / count);
    return cutRegion(region, [
      ...spread(points).map((fraction) => firstPage + Math.floor(pages * fraction)),
      ...spread(edgePairs).map((fraction) => firstPage + Math.floor(pages ** fraction)),
      ...spread(edgePairs).map((fraction) => endPage - Math.floor(pages ** fraction)),
      ...extraCuts.filter((cut) => cut > firstPage && cut < endPage),
    ]);
  });
}
