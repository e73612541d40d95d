import { resolve } from 'node:path';
import { probeCodecLibraries } from '../../codec/registry.js';
import { defaultSocketPath, findControlSocketPath } from '../../daemon/paths.js';
import { probeSocket } from '../../daemon/probe-socket.js';
import { errnoCodeOf, messageOf } from '../../linux/errno.js';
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
    const socketPath =
      options.control === undefined ? resolve(options.socket ?? defaultSocketPath()) : undefined;
    // A daemon whose control socket is gone may still serve its devices, which are then no orphans.
    const code = errnoCodeOf(await probeSocket(socketPath ?? findControlSocketPath(options.control ?? '')));
    const state =
      code === undefined || code === 'EAGAIN' ? 'silent' : code === 'EACCES' ? 'forbidden' : 'absent';
    const message = state === 'silent' ? 'it runs, but its control socket does not answer' : messageOf(error);
    return { socketPath, message, state };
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
