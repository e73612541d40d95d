/** The nearest-rank percentile, for `percent` from 0 to 100. NaN for no values. */
export function percentile(values, percent) {
  const sorted = Float64Array.from(values).sort();
  return sorted[Math.max(0, Math.ceil((percent * sorted.length) / 100) - 1)] ?? NaN;
}

export function median(values) {
  const sorted = Float64Array.from(values).sort();
  const middle = (sorted.length - 1) / 2;
  return (sorted[Math.floor(middle)] + sorted[Math.ceil(middle)]) / 2;
}

/** Each key's median, from objects of numbers. */
export function mediansOf(samples) {
  return Object.fromEntries(
    Object.keys(samples[0]).map((key) => [key, median(samples.map((sample) => sample[key]))]),
  );
}

/**
 * Measures each contestant once a round, starting one further along each time, so that a drift in the machine's
 * speed falls on all alike. `measure` gives an object of numbers; the result is each contestant's medians.
 */
export async function interleavedMedians(contestants, rounds, measure) {
  const samples = contestants.map(() => []);
  for (let round = 0; round < rounds; round++) {
    for (let turn = 0; turn < contestants.length; turn++) {
      const index = (round + turn) % contestants.length;
      samples[index].push(await measure(contestants[index], round));
    }
  }
  return samples.map(mediansOf);
}
