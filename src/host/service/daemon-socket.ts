// Taking devices down must work whatever the configuration has come to say since they were set up.

import { mkdirSync, readlinkSync, rmSync, symlinkSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { findDropIns, readConfigFile } from '../../config/files.js';
import { valuesOfSections } from '../../config/given-values.js';
import { defaultSocketPath } from '../../config/paths.js';
import { SERVICE_FOLDER } from './unit-files.js';

const notePath = (configPath: string, folder: string): string =>
  join(folder, `socket-of${resolve(configPath).replaceAll('/', '-')}`);

/** A link, since a file's contents could be in the swap that dies with the daemon. */
export function noteSocket(configPath: string, socketPath: string, folder = SERVICE_FOLDER): void {
  mkdirSync(folder, { recursive: true });
  rmSync(notePath(configPath, folder), { force: true });
  symlinkSync(socketPath, notePath(configPath, folder));
}

function unlessItFails<Result>(action: () => Result): Result | undefined {
  try {
    return action();
  } catch {
    return undefined;
  }
}

/** Runs no command, and looks at no other key. */
function socketInFile(path: string): string | undefined {
  const sections = readConfigFile(path)
    .sections.filter(({ name }) => name === 'uzram')
    .map((section) => ({ ...section, entries: section.entries.filter(({ key }) => key === 'socket') }));
  if (sections.every(({ entries }) => entries.length === 0)) return undefined;
  return valuesOfSections(sections, { ramMebibytes: 0 }).daemon.socket?.value ?? defaultSocketPath();
}

/** The socket on which this file's devices were last set up, if they were. */
export function notedSocket(configPath: string, folder = SERVICE_FOLDER): string | undefined {
  return unlessItFails(() => readlinkSync(notePath(configPath, folder)));
}

/** The noted socket, if there is one, and then the one that the file names now. */
export function findSockets(configPath: string, folder = SERVICE_FOLDER): string[] {
  const noted = notedSocket(configPath, folder);
  const files = [configPath, ...(unlessItFails(() => findDropIns(configPath)) ?? [])];
  const named = files.flatMap((path) => unlessItFails(() => socketInFile(path)) ?? []).at(-1);
  return [...new Set([...(noted ? [noted] : []), named ?? defaultSocketPath()])];
}
