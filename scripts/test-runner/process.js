import { spawn } from 'node:child_process';
import { once } from 'node:events';

const GRACE_MS = 5000;
const running = new Set();

function signalGroup(child, signal) {
  try {
    process.kill(-child.pid, signal);
  } catch {
    // Nothing is left in the group.
  }
}

for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) {
  process.on(signal, () => {
    for (const child of running) signalGroup(child, 'SIGTERM');
    process.exit(130);
  });
}

/** Runs a program in a process group of its own, so that what it leaves behind ends with it. */
export async function runToEnd([command, ...args], { limitSeconds, ...options }) {
  const startedAtMs = performance.now();
  const child = spawn(command, args, { ...options, detached: true, stdio: ['ignore', 'pipe', 'pipe'] });
  const printed = { stdout: '', stderr: '' };
  for (const name of ['stdout', 'stderr']) {
    child[name].setEncoding('utf8').on('data', (text) => (printed[name] += text));
  }
  running.add(child);
  let problem;
  let timer = setTimeout(() => {
    problem = `not finished after ${limitSeconds} s`;
    signalGroup(child, 'SIGKILL');
  }, limitSeconds * 1000);
  child.once('exit', () => {
    clearTimeout(timer);
    signalGroup(child, 'SIGKILL');
    // A descendant that left the group may hold the pipes open.
    timer = setTimeout(() => [child.stdout, child.stderr].forEach((pipe) => pipe.destroy()), GRACE_MS);
  });
  const [status, signal] = await once(child, 'close').catch((error) => [undefined, error.message]);
  clearTimeout(timer);
  running.delete(child);
  if (status !== 0) problem ??= `ended with ${signal ?? `status ${status}`}`;
  return { ...printed, problem, seconds: Math.round((performance.now() - startedAtMs) / 1000) };
}
