import { execFile, spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, readdirSync, readFileSync, rmSync } from 'node:fs';
import { readFile, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';

export const UZRAM = fileURLToPath(new URL('../../bin/uzram', import.meta.url));

const WAIT_LIMIT_MS = 90_000;

/** The test's environment without tap's loaders, and without a way to reach a service manager. */
export function cleanEnvironment(extra = {}) {
  const inherited = Object.entries(process.env).filter(
    ([name]) => !/^(NODE_OPTIONS|NOTIFY_SOCKET|JOURNAL_STREAM|_?TAP.*)$/.test(name),
  );
  return { ...Object.fromEntries(inherited), ...extra };
}

/** Polls until `condition` gives something truthy, and returns that. */
export async function waitFor(what, condition) {
  for (const deadline = Date.now() + WAIT_LIMIT_MS; Date.now() < deadline; await sleep(15)) {
    const result = await condition();
    if (result) return result;
  }
  throw new Error(`gave up waiting for ${what}`);
}

/** Runs one uzram command to its end. Gives `{ code, stdout, stderr }`, and never throws on a failure. */
export function runUzram(args, { env, ...options } = {}) {
  return new Promise((resolve) => {
    const all = { env: cleanEnvironment(env), maxBuffer: 2 ** 28, timeout: WAIT_LIMIT_MS, ...options };
    execFile(process.execPath, [UZRAM, ...args], all, (error, stdout, stderr) => {
      resolve({ code: error ? (error.code ?? error.signal) : 0, stdout, stderr });
    });
  });
}

/** Empty for a process that has ended, even if nobody has collected it. */
function readProcessFile(pid, name) {
  try {
    return readFileSync(`/proc/${pid}/${name}`, 'utf8');
  } catch {
    return '';
  }
}

function signalIfAlive(pid, signal) {
  try {
    process.kill(pid, signal);
  } catch {
    // It has just ended.
  }
}

/** A daemon's keepers and successors inherit its environment, which is how they are found. */
const FAMILY_VARIABLE = 'UZRAM_TEST_FAMILY';
let familyCount = 0;

function findFamily(family) {
  const pids = readdirSync('/proc').filter((name) => /^\d+$/.test(name));
  return pids
    .filter((pid) => readProcessFile(pid, 'environ').split('\0').includes(`${FAMILY_VARIABLE}=${family}`))
    .map((pid) => ({ pid: Number(pid), words: readProcessFile(pid, 'cmdline').split('\0') }));
}

const cleanupsByDirectory = new Map();

/** A folder whose path is short enough for sockets. It goes when the test ends, with its daemons and mounts. */
export function scratchDirectory(t) {
  const directory = mkdtempSync(join(tmpdir(), 'uzram-test-'));
  cleanupsByDirectory.set(directory, []);
  t.teardown(async () => {
    for (const cleanup of cleanupsByDirectory.get(directory)) await cleanup();
    const mountPoints = readFileSync('/proc/self/mounts', 'utf8').match(/(?<= )\/\S+/g);
    for (const path of mountPoints.filter((point) => point.startsWith(`${directory}/`))) {
      await promisify(execFile)('fusermount3', ['-uz', path]);
    }
    rmSync(directory, { recursive: true, force: true });
  });
  return directory;
}

/**
 * Starts `uzram serve --no-harden ...args` and returns at once. Options: `directory` (from scratchDirectory or
 * an earlier daemon), `env`, `nodeArgs`, `program` (another bin/uzram), `stderr` (a descriptor for the log), `fds` (from 3 on), and `paths` (flags to give
 * instead of --socket and --control).
 */
export function spawnDaemon(t, args = [], options = {}) {
  const { directory = scratchDirectory(t), env, nodeArgs = [], program = UZRAM, stderr = 'pipe' } = options;
  const socket = join(directory, 'nbd.sock');
  const control = join(directory, 'control');
  const paths = options.paths ?? ['--socket', socket, '--control', control];
  const family = `${process.pid}.${++familyCount}`;
  const child = spawn(process.execPath, [...nodeArgs, program, 'serve', '--no-harden', ...paths, ...args], {
    env: cleanEnvironment({ ...env, [FAMILY_VARIABLE]: family }),
    stdio: ['ignore', 'pipe', stderr, ...(options.fds ?? [])],
  });
  const printed = { stdout: '', stderr: '' };
  for (const name of ['stdout', 'stderr']) {
    child[name]?.setEncoding('utf8').on('data', (text) => (printed[name] += text));
  }
  const exited = once(child, 'close').then(([code, signal]) => code ?? signal);
  const isRunning = () => child.exitCode === null && child.signalCode === null;
  const pidsOf = (word) => findFamily(family).flatMap(({ pid, words }) => (words.includes(word) ? pid : []));
  const killAll = () =>
    waitFor('every process of the daemon to end', () => {
      const pids = [...pidsOf('uzram-keeper'), ...findFamily(family).map(({ pid }) => pid)];
      for (const pid of pids) signalIfAlive(pid, 'SIGKILL');
      return pids.length === 0;
    });
  const readyCount = () => printed.stderr.split(' is ready on ').length;

  const daemon = {
    directory,
    socket,
    control,
    child,
    /** Of the first process. */
    pid: child.pid,
    /** Of the daemon that serves now. During a reload it may be either. A child that it is starting has one thread. */
    currentPid: () => pidsOf('serve').find((pid) => !/^Threads:\t1$/m.test(readProcessFile(pid, 'status'))),
    keeperPids: () => pidsOf('uzram-keeper'),
    /** Rejects if any process that it has started stays. */
    allEnded: () => waitFor('every process to end', () => findFamily(family).length === 0),
    /** Resolves to the first process's exit code or fatal signal, once its successors have ended too. */
    exited,
    isRunning,
    log: () => printed.stderr,
    output: () => printed.stdout,
    uri: (exportName = '') => `nbd+unix:///${exportName}?socket=${socket}`,
    /** Control files, by paths such as `zram0/mm_stat`. */
    read: (path) => readFile(join(control, path), 'utf8'),
    write: (path, value) => writeFile(join(control, path), `${value}\n`),
    /** Runs a client command against this daemon. */
    run: (...words) => runUzram([...words, '--socket', socket]),
    waitForLog: (pattern) => waitFor(`${pattern} in the log`, () => pattern.exec(printed.stderr)),
    async ready() {
      await waitFor('the daemon to be ready', () => printed.stdout.includes('is serving') || !isRunning());
      if (isRunning()) return daemon;
      throw new Error(`uzram serve ended with ${await exited}:\n${printed.stderr}`);
    },
    /** Kills the daemon, and waits until the next one is ready. It needs the log. */
    async crash(signal = 'SIGKILL') {
      const before = readyCount();
      process.kill(daemon.currentPid(), signal);
      await waitFor('the next daemon', () => readyCount() > before);
    },
    /** SIGKILL takes the keeper too, so that nothing comes back. */
    async stop(signal = 'SIGTERM') {
      if (signal === 'SIGKILL') await killAll();
      else if (isRunning()) child.kill(signal);
      // A keeper that has started a daemon passes this on, even if that one is not ready for it yet.
      else for (const pid of [...pidsOf('serve'), ...pidsOf('uzram-keeper')]) signalIfAlive(pid, signal);
      return exited;
    },
  };

  const cleanup = async () => {
    const timer = setTimeout(killAll, 20_000);
    await daemon.stop();
    clearTimeout(timer);
    await killAll();
  };
  const cleanups = cleanupsByDirectory.get(directory);
  if (cleanups) cleanups.push(cleanup);
  else t.teardown(cleanup);
  return daemon;
}

/** A daemon that is ready to serve, in a scratch folder. It is stopped when the test ends. */
export function startDaemon(t, args = [], options = {}) {
  return spawnDaemon(t, args, options).ready();
}
