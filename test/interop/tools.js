import { execFile, spawnSync } from 'node:child_process';
import { promisify } from 'node:util';

export const MIB = 2 ** 20;
export const GIB = 2 ** 30;

// Debian installs libnbd's module for the system's Python, which may not be the first on the PATH.
const PYTHON = '/usr/bin/python3';
const PROBES = { libnbd: [PYTHON, ['-c', 'import nbd']] };

/** Test options that skip, outside CI, when a client is not installed. */
export function needs(...tools) {
  if (process.env.CI) return {};
  const missing = tools.filter((tool) => spawnSync(...(PROBES[tool] ?? [tool, ['--version']])).status !== 0);
  return missing.length > 0 ? { skip: `not installed: ${missing.join(', ')}` } : {};
}

/** Gives the standard output, and rejects if the command fails. */
export async function run(command, args, options = {}) {
  return (await promisify(execFile)(command, args, options)).stdout;
}

/** Runs a Python script in which `connect()` gives a libnbd handle. Gives the values that it passed to `report`. */
export async function libnbd(uri, script) {
  const prelude = `
import json, nbd, random, sys
def connect(prepare=lambda handle: None):
    handle = nbd.NBD()
    prepare(handle)
    handle.connect_uri(sys.argv[1])
    return handle
def report(value):
    print(json.dumps(value))
def errno_of(call, *args):
    try:
        call(*args)
    except nbd.Error as error:
        return error.errno
`;
  const output = await run(PYTHON, ['-c', prelude + script, uri]);
  return output
    .trim()
    .split('\n')
    .map((line) => JSON.parse(line));
}

export async function memoryStatistics(daemon) {
  const [originalBytes, , usedBytes] = (await daemon.read('zram0/mm_stat')).trim().split(/\s+/).map(Number);
  return { originalBytes, usedBytes };
}
