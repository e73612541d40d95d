import { closeSync } from 'node:fs';
import { constants } from 'node:os';
import { errnoCodeOfNumber, ErrnoError } from './errno.js';
import { callOffThread, failureOf, fcntl, libc } from './libc.js';
import { duplicate } from './messages.js';

const F_SETFD = 2;
const POSIX_SPAWN_SETSID = 0x80;
const EXEC_LIMIT_MS = 5000;
const WNOHANG = 1;
/** More than posix_spawnattr_t or posix_spawn_file_actions_t takes in any C library. */
const OPAQUE_BYTES = 512;
const MAX_OUTPUT_BYTES = 64 * 1024;

const execve = libc.func('int execve(const char *, const char **, const char **)');
const posixSpawn = libc.func(
  'int posix_spawn(_Out_ int *, const char *, const void *, const void *, const char **, const char **)',
);
const initActions = libc.func('int posix_spawn_file_actions_init(void *)');
const addDup2 = libc.func('int posix_spawn_file_actions_adddup2(void *, int, int)');
const destroyActions = libc.func('int posix_spawn_file_actions_destroy(void *)');
const setSpawnFlags = libc.func('int posix_spawnattr_setflags(void *, short)');
const waitpid = libc.func('int waitpid(int, _Out_ int *, int)');
const popen = libc.func('uintptr_t popen(const char *, const char *)');
const fread = libc.func('size_t fread(_Out_ uint8_t *, size_t, size_t, uintptr_t)');
const pclose = libc.func('int pclose(uintptr_t)');

/** Makes `target` another name of `fd`, and one that outlasts an exec. */
export const duplicateOnto = libc.func('int dup2(int, int)') as (fd: number, target: number) => number;

function variablesOf(environment: NodeJS.ProcessEnv): (string | null)[] {
  return [...Object.entries(environment).map(([name, value]) => `${name}=${value}`), null];
}

/** Starts this Node program afresh under the same process ID. Returns only by throwing. */
export function restartProcess(
  nodeOptions: readonly string[],
  environment: NodeJS.ProcessEnv,
  keptFds: readonly number[] = [],
): never {
  // Node marks even the standard streams close-on-exec.
  for (const fd of [0, 1, 2, ...keptFds]) fcntl(fd, F_SETFD, 0);
  const argv = [process.argv0, ...nodeOptions, ...process.execArgv, ...process.argv.slice(1)];
  execve(process.execPath, [...argv, null], variablesOf(environment));
  throw failureOf('execve');
}

/** The signal that ended a child, from its wait status. */
function signalOf(status: number): string | undefined {
  return Object.entries(constants.signals).find(([, number]) => number === (status & 0x7f))?.[0];
}

/**
 * Runs a shell command and returns what it printed. Node's own spawn would stop the calling thread while the
 * kernel copies its page tables, and then make every page fault again. This shares them, on a pool thread.
 * A killed command prints no error, so that throws, with `name` for the command.
 */
export async function runWithoutForking(name: string, command: string): Promise<string> {
  const output = Buffer.alloc(MAX_OUTPUT_BYTES);
  const stream = await callOffThread(popen, [command, 're']);
  if (stream === 0) throw new ErrnoError('ENOMEM', 'cannot start a process');
  const length = await callOffThread(fread, [output, 1, output.length, stream]);
  const signal = signalOf(await callOffThread(pclose, [stream]));
  if (signal) throw new Error(`${name} was killed by ${signal}`);
  return output.toString('utf8', 0, length);
}

/** Words for a shell's command line, each of which it takes as it is. */
export const quoted = (...words: string[]): string =>
  words.map((word) => `'${word.replaceAll("'", `'\\''`)}'`).join(' ');

/**
 * Runs a program without the real-time policy, and returns what it printed, errors too. With that policy, even
 * Node's start would take the memory reserve that the daemon lives on.
 */
export async function runUnhurried(command: string, name = `\`${command}\``): Promise<string> {
  return (await runWithoutForking(name, `exec chrt --other 0 ${command} </dev/null 2>&1`)).trim();
}

/**
 * Turns this process into another program, and returns only if that fails. It is done from a pool thread, so that
 * the calling thread ends as it would in an exit: the kernel frees a ublk queue only then.
 */
export function replaceProcess(argv: readonly string[], environment: NodeJS.ProcessEnv): void {
  void callOffThread(execve, [argv[0], [...argv, null], variablesOf(environment)]);
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, EXEC_LIMIT_MS);
}

/**
 * Starts a program in a session of its own, as gently as `runWithoutForking`, and returns its process ID for `reap`.
 * `fds` become its descriptors 0, 1, 2 and so on.
 */
export async function spawnWithoutForking(
  argv: readonly string[],
  environment: NodeJS.ProcessEnv,
  fds: readonly number[],
): Promise<number> {
  const [actions, attributes] = [Buffer.alloc(OPAQUE_BYTES), Buffer.alloc(OPAQUE_BYTES)];
  const pid = new Int32Array(1);
  const copies: number[] = [];
  initActions(actions);
  setSpawnFlags(attributes, POSIX_SPAWN_SETSID);
  try {
    // Out of the way of the numbers that they are about to get.
    for (const fd of fds) copies.push(duplicate(fd, fds.length));
    copies.forEach((copy, target) => void addDup2(actions, copy, target));
    const words = [...argv, null];
    const errno = await callOffThread(posixSpawn, [
      pid,
      argv[0],
      actions,
      attributes,
      words,
      variablesOf(environment),
    ]);
    const code = errnoCodeOfNumber(errno);
    if (errno !== 0) throw new ErrnoError(code, `cannot run ${argv[0]} (${code})`);
    return pid[0];
  } finally {
    for (const copy of copies) closeSync(copy);
    destroyActions(actions);
  }
}

/** Waits until a child has ended, with all its threads. Returns how: `SIGSEGV`, or `code 1`. */
export async function reap(pid: number): Promise<string> {
  const status = new Int32Array(1);
  while (waitpid(pid, status, WNOHANG) === 0) await new Promise((resolve) => setTimeout(resolve, 2));
  return signalOf(status[0]) ?? `code ${status[0] >> 8}`;
}
