import { setTimeout as sleep } from 'node:timers/promises';

const POLL_MS = 250;
const LIMIT_SECONDS = 180;

export async function policyCounters(uzram) {
  const lines = [...(await uzram.get('auto_stat')).matchAll(/^(\w+) +(\d+)$/gm)];
  return Object.fromEntries(lines.map(([, name, value]) => [name, Number(value)]));
}

/** Turns the policy on, without its CPU quota: that changes how long it takes, and not where it ends. */
export async function startPolicy(uzram, coldSeconds) {
  await uzram.set('auto_cpu_percent', 100);
  await uzram.set('auto_cold_seconds', coldSeconds);
  await uzram.set('auto', 1);
}

/**
 * Waits until the policy has had no work and moved no page for long enough that all unused pages are cold.
 * Reads that fall anywhere give it a little work for ever: then it may move `strayPages` in that time.
 */
export async function policySettled(uzram, coldSeconds, strayPages = 0) {
  const quietMs = (coldSeconds + 3) * 1000;
  const startedAtMs = performance.now();
  let movedBefore = -Infinity;
  for (let activeAtMs = startedAtMs; performance.now() - activeAtMs < quietMs; await sleep(POLL_MS)) {
    if (performance.now() - startedAtMs > LIMIT_SECONDS * 1000) {
      throw new Error(`the policy has not settled in ${LIMIT_SECONDS} s:\n${await uzram.get('auto_stat')}`);
    }
    const counters = await policyCounters(uzram);
    const moved = counters.pages_grouped + counters.pages_evicted;
    const isActive = moved - movedBefore > strayPages || (counters.busy && strayPages === 0);
    if (isActive) [activeAtMs, movedBefore] = [performance.now(), moved];
  }
}
