/** What a user can set on the policy, at its defaults. */
export class PolicySettings {
  cpuQuotaPercent = 25;
  coldAfterSeconds = 60;
}

/**
 * What the policy has done since the device was last reset. The names are those in `auto_stat`.
 * Their order is part of the stored format: add new ones at the end.
 */
export class PolicyCounters {
  passes = 0;
  pages_grouped = 0;
  pages_evicted = 0;
  limit_hits = 0;
  writer_waits = 0;
  cpu_ms = 0;
  refused_no_backing = 0;
  refused_budget_spent = 0;
  refused_backing_full = 0;
  refused_backing_error = 0;
  refused_limit_too_low = 0;
  refused_allocation = 0;
}
