import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { closeSync, mkdtempSync, openSync, realpathSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { pino } from 'pino';
import { ControlClient } from '../../dist/control/socket/client.js';
import { DeviceRegistry } from '../../dist/control/device-registry.js';
import { startControl } from '../../dist/control/start-control.js';
import { CompressionThreads } from '../../dist/codec/threads/compression-threads.js';
import { Device } from '../../dist/device/device.js';
import { systemClock } from '../../dist/linux/clock.js';
import { ErrnoError } from '../../dist/linux/errno.js';
import { Region } from '../../dist/linux/memory.js';
import { createTiering } from '../../dist/tiering/tiering.js';
import { cleanEnvironment, waitFor } from './daemon.js';

function rethrow(message) {
  throw new Error(message);
}

/** For tap's `skip` option: why FUSE cannot be tested here, or false. In CI nothing is skipped. */
export function fuseSkipReason() {
  try {
    if (!process.env.CI) closeSync(openSync('/dev/fuse', 'r+'));
    return false;
  } catch (error) {
    return `FUSE is not available: ${error.message}`;
  }
}

/** A scratch folder and a registry with zram0. Whatever is pushed on `closers` is closed before both go. */
export async function createRegistry(t) {
  const folder = realpathSync(mkdtempSync(join(tmpdir(), 'uzram-control-')));
  const threads = await CompressionThreads.start(1, rethrow);
  const registry = new DeviceRegistry((name) => {
    const device = new Device(name, { threads, clock: systemClock, onFault: rethrow });
    return { device, tiering: createTiering(device, systemClock, rethrow) };
  });
  const closers = [];
  t.teardown(async () => {
    for (const close of closers) await close();
    for (const { device } of registry.list()) await device.reset();
    await threads.stop();
    rmSync(folder, { recursive: true });
  });
  return { folder, registry, closers, device: registry.add().device };
}

/** Runs a program to its end. `child` is there from the start, and awaiting gives `{ status, stdout, stderr }`. */
export function run(command, commandArguments, options) {
  const child = spawn(command, commandArguments, { env: cleanEnvironment({ LC_ALL: 'C' }), ...options });
  const output = { stdout: '', stderr: '' };
  for (const name of ['stdout', 'stderr']) child[name].on('data', (chunk) => (output[name] += chunk));
  const ended = once(child, 'close').then(([code, signal]) => ({ status: code ?? signal, ...output }));
  return Object.assign(ended, { child, output });
}

/** The control directory, in this process. Use the files through `shell`: a call from here would wait for itself. */
export async function startTestControl(t, mode, prepare = () => {}, options = {}) {
  const parts = await createRegistry(t);
  const directory = join(parts.folder, 'control');
  const socketPath = `${directory}.sock`;
  const logLines = [];
  const log = pino({}, { write: (line) => logLines.push(JSON.parse(line).msg) });
  await prepare(directory);
  const describeDaemon = () => ({ pid: process.pid });
  const control = await startControl({
    directory,
    socketPath,
    registry: parts.registry,
    log,
    mode,
    describeDaemon,
    ...options,
  });
  parts.closers.push(() => control.close());
  const shell = (script) => run('bash', ['--norc', '-c', `cd "$0/zram0" || exit\n${script}`, directory]);
  return { ...parts, directory, socketPath, logLines, control, shell, client: new ControlClient(socketPath) };
}

export const until = (condition) => waitFor(String(condition), condition);

export async function storePages(device, bytes, firstPage = 0) {
  const region = new Region(bytes.length);
  bytes.copy(region.bytes);
  await device.enqueue('write', firstPage * 4096, bytes.length, region.address);
  region.releaseAll();
}

/** Makes `compact` last until the test calls its `finish`, or its writer stops it. Returns the list of its runs. */
export function holdCompaction(device) {
  const runs = [];
  device.compact = ({ signal, onProgress }) =>
    new Promise((finish, fail) => {
      runs.push({ finish, signal });
      onProgress?.(1, 4);
      signal.addEventListener('abort', () => fail(new ErrnoError('EINTR', 'stopped')));
    });
  return runs;
}
