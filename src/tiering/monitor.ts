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
