import { execFile } from 'node:child_process';

const LIMIT_MS = 300_000;

/** Starts a program, which does not outlive this process. `finished` gives its output, or rejects if it fails. */
export function startProgram(command, args, options = {}) {
  const settings = { timeout: LIMIT_MS, killSignal: 'SIGKILL', maxBuffer: 2 ** 26, ...options };
  let child;
  const finished = new Promise((resolve, reject) => {
    child = execFile(
      'setpriv',
      ['--pdeathsig', 'TERM', command, ...args],
      settings,
      (error, stdout, stderr) => {
        if (!error) resolve(stdout);
        else if (error.code === 127)
          reject(new Error(`${command} is missing: scripts/test --install-only adds it`));
        else reject(new Error(`${command} ended with ${error.signal ?? error.code}:\n${stderr || stdout}`));
      },
    );
  });
  // A program in the background may fail before anyone waits for it.
  finished.catch(() => {});
  return { child, finished };
}

export function runProgram(command, args, options) {
  return startProgram(command, args, options).finished;
}
