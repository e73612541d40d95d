import { CommanderError } from 'commander';
import { DaemonUnreachableError } from '../control/socket/client.js';
import { errnoCodeOf, messageOf } from '../linux/errno.js';

export const EXIT_FAILURE = 1;
export const EXIT_USAGE = 2;
export const EXIT_NO_DAEMON = 3;

/** A failure with an exit code of its own. Any other error that a command throws exits with 1. */
export class CommandError extends Error {
  readonly exitCode: number;

  constructor(message: string, exitCode: number) {
    super(message);
    this.name = 'CommandError';
    this.exitCode = exitCode;
  }
}

/** Tells the user what went wrong, and returns the exit code. */
export function reportFailure(error: unknown): number {
  // Commander has already printed its own errors, its help and the version.
  if (error instanceof CommanderError) return error.exitCode === 0 ? 0 : EXIT_USAGE;
  process.stderr.write(`uzram: ${messageOf(error)}\n`);
  if (error instanceof DaemonUnreachableError) return EXIT_NO_DAEMON;
  return error instanceof CommandError ? error.exitCode : EXIT_FAILURE;
}

export function exitIfReaderLeft(error: unknown): void {
  process.exit(errnoCodeOf(error) === 'EPIPE' ? 0 : reportFailure(error));
}

/** Runs a check of flags or configuration, so that its failure exits with 2. */
export async function asUsageError<Result>(check: () => Result | Promise<Result>): Promise<Result> {
  try {
    return await check();
  } catch (error) {
    throw new CommandError(messageOf(error), EXIT_USAGE);
  }
}
