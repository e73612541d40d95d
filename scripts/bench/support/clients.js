import { waitFor } from '../../../test/support/daemon.js';
import { runProgram, startProgram } from './programs.js';

/** Writes every byte of the corpus, zeros too, `copies` times in a row. Resolves to the seconds that it took. */
export async function fill({ uri }, corpus, copies = 1) {
  const startedAtMs = performance.now();
  if (copies === 1) await runProgram('nbdcopy', ['--no-extents', '--sparse=0', corpus.path, uri]);
  else {
    const pipeline = 'cat "${@:2}" | nbdcopy --sparse=0 - "$1"';
    await runProgram('bash', [
      '-o',
      'pipefail',
      '-c',
      pipeline,
      'fill',
      uri,
      ...Array(copies).fill(corpus.path),
    ]);
  }
  return (performance.now() - startedAtMs) / 1000;
}

/** Throws unless the device starts with the corpus: a figure for a device that lost data is worth nothing. */
export async function verify({ uri }, corpus) {
  await runProgram('bash', [
    '-o',
    'pipefail',
    '-c',
    'nbdcopy "$1" - | cmp - "$2"',
    'verify',
    uri,
    corpus.path,
  ]);
}

export const randomReads = { rw: 'randread', bs: '4k', iodepth: 1, norandommap: 1 };
export const randomWrites = { ...randomReads, rw: 'randwrite', buffer_compress_percentage: 60 };

function fioFlags({ uri }, job) {
  const settings = { name: 'bench', ioengine: 'nbd', uri, thread: 1, lat_percentiles: 1, ...job };
  return ['--output-format=json', ...Object.entries(settings).map(([name, value]) => `--${name}=${value}`)];
}

/** Runs a job of fio's options for so many seconds, or else to its end. */
export async function fio(server, job, seconds) {
  const timing = seconds === undefined ? {} : { time_based: 1, runtime: `${seconds * 1000}ms` };
  const output = await runProgram('fio', fioFlags(server, { ...timing, ...job }));
  const [{ read, write, trim }] = JSON.parse(output.slice(output.indexOf('{'))).jobs;
  const { iops, lat_ns: latency } = [read, write, trim].find((direction) => direction.total_ios > 0);
  const latencyUs = (percent) => latency.percentile[percent.toFixed(6)] / 1000;
  return { iops, p99Us: latencyUs(99), p999Us: latencyUs(99.9) };
}

/** Keeps a read job running on uzram for as long as `action` takes, and gives the action's result. */
export async function whileReading(uzram, job, action) {
  const countReads = async () => (await uzram.columns('stat'))[0];
  const readsBefore = await countReads();
  const { child, finished } = startProgram('fio', fioFlags(uzram, { time_based: 1, runtime: 300, ...job }));
  let result;
  try {
    await waitFor('fio to start', async () => child.exitCode !== null || (await countReads()) > readsBefore);
    if (child.exitCode === null) result = await action();
  } finally {
    child.kill('SIGINT');
  }
  // 128 is fio's status after a signal.
  await finished.catch((error) => {
    if (child.exitCode !== 128) throw error;
  });
  return result;
}
