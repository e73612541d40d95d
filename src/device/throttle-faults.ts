import type { Clock } from '../linux/clock.js';

const QUIET_MS = 5000;

/** A failing disk fails thousands of requests a second: report one, and count the rest. */
export function throttleFaults(clock: Clock, report: (message: string) => void): (message: string) => void {
  let quietUntilMs = 0;
  let unreported = 0;
  return (message) => {
    if (clock.nowMs() < quietUntilMs) return void unreported++;
    report(unreported > 0 ? `${message} (after ${unreported} unreported faults)` : message);
    quietUntilMs = clock.nowMs() + QUIET_MS;
    unreported = 0;
  };
}
