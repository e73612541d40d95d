import { MAX_REGIONS, pagesOf, SAMPLES_PER_AGGREGATION, type TrackedRegion } from './regions.js';

/** DAMON goes down to 5 ms, but waking Node that often would by itself take most of 1% of a CPU. */
const MIN_SAMPLING_MS = 60;
export const FIRST_SAMPLING_MS = 200;
const MAX_SAMPLING_MS = 10_000;

const SAMPLES_PER_MS = 3;
const TARGET_ACCESS_SHARE = 0.04;
const HIGHEST_ACCESS_SHARE = 0.35;

/** With fewer accesses than this, chance hides busy regions; with more, they all look the same. */
const LOWEST_USEFUL_LEVEL = 7;
const HIGHEST_USEFUL_LEVEL = 14;

/** Keeps the samples taken in a second bounded, whatever the interval. */
export function affordableRegions(samplingMs: number): number {
  return Math.min(MAX_REGIONS, Math.floor(samplingMs * SAMPLES_PER_MS));
}

export function boundSamplingMs(samplingMs: number): number {
  return Math.round(Math.min(MAX_SAMPLING_MS, Math.max(MIN_SAMPLING_MS, samplingMs)));
}

/** Accesses per page and sampling interval that would give this level. A sample sees several as one. */
function rateAt(level: number): number {
  return -Math.log(1 - level / (SAMPLES_PER_AGGREGATION + 0.5));
}

/**
 * Steers towards seeing an access in 4% of the samples of stored pages, as far as the levels stay useful. How busy
 * the busy pages are is judged by how often one is accessed again in the next interval, and not by the regions'
 * counts: those also fall when a hot range moves, which is just when a longer interval would do harm.
 */
export function tuneSamplingMs(samplingMs: number, regions: readonly TrackedRegion[]): number {
  let [stored, accessed, repeated] = [0, 0, 0];
  for (const region of regions) {
    stored += pagesOf(region) * region.stored;
    accessed += pagesOf(region) * region.accesses;
    repeated += pagesOf(region) * region.repeats;
  }
  if (accessed === 0) return boundSamplingMs(samplingMs * 2);
  const share = accessed / stored;
  // The last sample of an aggregation is not followed up.
  const level = Math.min(SAMPLES_PER_AGGREGATION, ((SAMPLES_PER_AGGREGATION + 1) * repeated) / accessed);
  const toLevel = (wanted: number): number => (level > 0 ? rateAt(wanted) / rateAt(level) : Infinity);
  const least = Math.min(toLevel(LOWEST_USEFUL_LEVEL), HIGHEST_ACCESS_SHARE / share);
  const factor = Math.min(toLevel(HIGHEST_USEFUL_LEVEL), Math.max(least, TARGET_ACCESS_SHARE / share));
  return boundSamplingMs(samplingMs * Math.min(2, Math.max(0.25, factor)));
}
