import { ErrnoError } from './errno.js';
import { failureOf, fcntl, libc } from './libc.js';

const F_SETFD = 2;
const MAX_OUTPUT_BYTES = 64 * 1024;

const execve = libc.func('int execve(const char *, const char **, const char **)') as (
  path: string,
  argv: (string | null)[],
  environment: (string | null)[],
) => number;
const popen = libc.func('uintptr_t popen(const char *, const char *)');
const fread = libc.func('size_t fread(_Out_ uint8_t *, size_t, size_t, uintptr_t)');
const pclose = libc.func('int pclose(uintptr_t)');

/** Starts this Node program afresh under the same process ID. Returns only by throwing. */
export function restartProcess(nodeOptions: readonly string[], environment: NodeJS.ProcessEnv): never {
  // Node marks the standard streams close-on-exec.
  for (const fd of [0, 1, 2]) fcntl(fd, F_SETFD, 0);
  const argv = [process.argv0, ...nodeOptions, ...process.execArgv, ...process.argv.slice(1)];
  const variables = Object.entries(environment).map(([name, value]) => `${name}=${value}`);
  execve(process.execPath, [...argv, null], [...variables, null]);
  throw failureOf('execve');
}

function callOffThread(native: typeof popen, ...values: unknown[]): Promise<number> {
  return new Promise((resolve, reject) => {
    native.async(...values, (error: Error | null, result: number) =>
      error ? reject(error) : resolve(result),
    );
  });
}

/**
 * Runs a shell command and returns what it printed. Node's own spawn would stop the calling thread while the
 * kernel copies its page tables, and then make every page fault again. This shares them, on a pool thread.
 */
export async function runWithoutForking(command: string): Promise<string> {
  const stream = await callOffThread(popen, command, 're');
  if (stream === 0) throw new ErrnoError('ENOMEM', 'cannot start a process');
  try {
    const output = Buffer.alloc(MAX_OUTPUT_BYTES);
    return output.toString('utf8', 0, await callOffThread(fread, output, 1, output.length, stream));
  } finally {
    await callOffThread(pclose, stream);
  }
}
