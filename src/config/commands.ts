/** zram-generator's `set!name = command`, which gives sizes a variable. */
import { spawnSync } from 'node:child_process';
import { quote } from '../control/values.js';
import { errnoCodeOf, messageOf } from '../linux/errno.js';
import { evaluateMebibytes } from './expression.js';
import { type IniCommand, SettingError } from './ini.js';

/** For all commands together: the boot waits for them. */
const TIME_LIMIT_MS = 10_000;
const MAX_OUTPUT_BYTES = 64 * 1024;

/**
 * A command must not inherit the service's real-time priority, or its immunity to the OOM killer. `timeout` ends
 * it if we are no longer there to do so.
 */
const LAUNCHER =
  '{ chrt --other --pid 0 $$; echo 0 >/proc/self/oom_score_adj; } >/dev/null 2>&1; ' +
  `exec timeout -s KILL ${TIME_LIMIT_MS / 1000 + 5} /bin/sh -c -- "$1"`;

interface Outcome {
  readonly output: string;
  /** Set unless the exit code is 0. */
  readonly failure?: string;
}

function endProcessGroup(leaderPid: number): void {
  try {
    if (leaderPid > 0) process.kill(-leaderPid, 'SIGKILL');
  } catch {
    // It left nothing running.
  }
}

function run(command: string, timeoutMs: number): Outcome {
  const options = {
    cwd: '/',
    // Numbers must come with a decimal point.
    env: { ...process.env, LC_ALL: 'C' },
    detached: true,
    timeout: Math.max(1, Math.ceil(timeoutMs)),
    killSignal: 'SIGKILL',
    maxBuffer: MAX_OUTPUT_BYTES,
    encoding: 'utf8',
  } as const;
  const { pid, error, status, signal, stdout, stderr } = spawnSync(
    '/bin/sh',
    ['-c', LAUNCHER, 'sh', command],
    options,
  );
  endProcessGroup(pid);
  if (errnoCodeOf(error) === 'ETIMEDOUT') {
    throw new Error(`the command did not end in time: all of them together have ${TIME_LIMIT_MS / 1000} s`);
  }
  if (errnoCodeOf(error) === 'ENOBUFS') {
    throw new Error(`the command printed over ${MAX_OUTPUT_BYTES / 1024} KiB, where a number is wanted`);
  }
  if (error) throw new Error(`cannot run the command: ${error.message}`);
  const complaint = stderr.trim().split('\n').at(-1);
  const failure = `the command ended with ${signal ?? `code ${status}`}${complaint ? ` (${quote(complaint)})` : ''}`;
  return { output: stdout.trim(), failure: status === 0 ? undefined : failure };
}

function valueOf({ output, failure }: Outcome, evaluate: (text: string) => number): number {
  if (output === '') throw new Error(failure ?? 'the command printed nothing, where a number is wanted');
  try {
    return evaluate(output);
  } catch (error) {
    throw new Error(
      `${failure ?? 'the command'} ${failure ? 'and ' : ''}printed ${quote(output)}: ${messageOf(error)}`,
      {
        cause: error,
      },
    );
  }
}

/** Runs the commands in order. What one prints is a sum, in which the earlier variables may stand. */
export function runCommands(
  commands: readonly IniCommand[],
  ramMebibytes: number,
  timeLimitMs = TIME_LIMIT_MS,
): { variables: Map<string, number>; warnings: string[] } {
  const deadline = performance.now() + timeLimitMs;
  const variables = new Map<string, number>();
  const warnings: string[] = [];
  const evaluate = (text: string): number => evaluateMebibytes(text, ramMebibytes, variables);
  for (const { variable, text, origin } of commands) {
    try {
      const outcome = run(text, deadline - performance.now());
      variables.set(variable, valueOf(outcome, evaluate));
      if (outcome.failure) warnings.push(`${origin}: ${outcome.failure}, but what it printed is used`);
    } catch (error) {
      throw new SettingError(origin, messageOf(error));
    }
  }
  return { variables, warnings };
}
