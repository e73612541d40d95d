import { cutsAround, pagesOf, type Random, regionAt, type TrackedRegion } from './regions.js';

/** Steps of this size spread any number of probes almost evenly, so nothing large is missed for long. */
const GOLDEN_STEP = (Math.sqrt(5) - 1) / 2;
const PAGES_PER_PROBE = 1024;
const MIN_PROBES = 128;
const MAX_PROBES = 1024;
const MAX_FINDS = 8;

/**
 * Looks for what the regions' own samples would miss: a small busy range in a quiet region, or data in an empty
 * one. A page's time stamp tells of an access long after it, so one probe does the work of a whole aggregation's.
 */
export class Scout {
  private position: number;
  private readonly finds = new Map<TrackedRegion, number>();

  constructor(
    private readonly accessedAtMs: (page: number) => number,
    random: Random,
  ) {
    this.position = random();
  }

  /** Returns the latest access that it saw. */
  search(regions: readonly TrackedRegion[], busySinceMs: number): number {
    const filled = regions.filter((region) => region.lastStored > 0);
    this.position = (this.position + GOLDEN_STEP) % 1;
    return Math.max(this.sweep(regions, busySinceMs), this.sweep(filled, busySinceMs));
  }

  /** Probes evenly spaced pages of some of the regions, each time from another start. */
  private sweep(searched: readonly TrackedRegion[], busySinceMs: number): number {
    const pages = searched.reduce((sum, region) => sum + pagesOf(region), 0);
    const stride = Math.max(1, pages / Math.min(MAX_PROBES, Math.max(MIN_PROBES, pages / PAGES_PER_PROBE)));
    let offset = this.position * stride;
    let latestMs = 0;
    for (const region of searched) {
      for (; offset < pagesOf(region); offset += stride) {
        const page = region.firstPage + Math.floor(offset);
        const accessedAtMs = this.accessedAtMs(page);
        if (accessedAtMs === 0) continue;
        latestMs = Math.max(latestMs, accessedAtMs);
        const unexpected =
          region.lastStored === 0 || (region.lastAccesses === 0 && accessedAtMs >= busySinceMs);
        if (unexpected) this.finds.set(region, page);
      }
      offset -= pagesOf(region);
    }
    return latestMs;
  }

  forget(): void {
    this.finds.clear();
  }

  /** Cuts, `maxCuts` at most, that single out the freshest finds since the last call. */
  takeCuts(regions: readonly TrackedRegion[], maxCuts: number): number[] {
    const freshest = [...this.finds.values()].sort(
      (left, right) => this.accessedAtMs(right) - this.accessedAtMs(left),
    );
    this.forget();
    return freshest
      .slice(0, MAX_FINDS)
      .flatMap((page) => cutsAround(page, regionAt(regions, page)))
      .slice(0, maxCuts);
  }
}
