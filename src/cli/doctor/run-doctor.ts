import { resolve } from 'node:path';
import { probeCodecLibraries } from '../../codec/registry.js';
import { defaultSocketPath } from '../../daemon/paths.js';
import { messageOf } from '../../linux/errno.js';
import { type ConnectionOptions, connectToDaemon } from '../connect.js';
import { EXIT_FAILURE, EXIT_NO_DAEMON } from '../errors.js';
import { type Overview, takeOverview } from '../status/overview.js';
import { painterFor } from '../status/paint.js';
import { type NoAnswer, diagnose, formatFindings } from './diagnose.js';
import { Host } from './host.js';

export interface DoctorOptions extends ConnectionOptions {
  readonly json?: boolean;
}

async function askDaemon(options: ConnectionOptions): Promise<Overview | NoAnswer> {
  try {
    return await takeOverview(await connectToDaemon(options));
  } catch (error) {
    const message = messageOf(error);
    return {
      socketPath: resolve(options.socket ?? defaultSocketPath()),
      message,
      isThere: !message.startsWith('no daemon runs'),
    };
  }
}

export async function runDoctor(options: DoctorOptions): Promise<void> {
  const answer = await askDaemon(options);
  const findings = diagnose(new Host(), probeCodecLibraries(), answer);
  const { stdout } = process;
  console.log(
    options.json
      ? JSON.stringify({ findings }, undefined, 2)
      : formatFindings(findings, painterFor(stdout), stdout.columns),
  );
  if (findings.some(({ status }) => status === 'problem')) process.exitCode = EXIT_FAILURE;
  else if (!('daemon' in answer)) process.exitCode = EXIT_NO_DAEMON;
}
