import { ErrnoError } from '../linux/errno.js';
import type { WriteContext } from './attributes/attribute.js';
import { deviceTable, REGISTRY_DIRECTORY, registryTable } from './attributes/table.js';
import { bindAttribute, type ControlFile } from './control-file.js';
import type { DeviceRegistry } from './device-registry.js';
import { alternatives, quote } from './values.js';

const MAX_SUGGESTIONS = 5;

function lettersOf(name: string): string {
  return name.replace(/[^a-z]/g, '');
}

/** The names at the top of the control directory. */
export function listDirectories(registry: DeviceRegistry): string[] {
  return [REGISTRY_DIRECTORY, ...registry.list().map(({ name }) => name)];
}

/** Every file under one of those names, or undefined if there is no such directory. */
export function listFiles(registry: DeviceRegistry, directory: string): ControlFile[] | undefined {
  if (directory === REGISTRY_DIRECTORY) {
    const noteRefusal = (sentence: string): void => {
      registry.lastError = sentence;
    };
    const home = { directory, owner: registry, isPresent: () => true, noteRefusal };
    return registryTable.map((attribute) => bindAttribute(attribute, home));
  }
  const owner = registry.find(directory);
  if (!owner) return undefined;
  const noteRefusal = (sentence: string): void => {
    owner.state.lastError = sentence;
  };
  const home = { directory, owner, isPresent: () => registry.find(directory) === owner, noteRefusal };
  return deviceTable.map((attribute) => bindAttribute(attribute, home));
}

/** The file at a path such as `zram0/disksize`. ENODEV for an unknown device, ENOENT for an unknown attribute. */
export function findFile(registry: DeviceRegistry, path: string): ControlFile {
  const [directory, ...rest] = path.split('/');
  const files = listFiles(registry, directory);
  if (!files) throw new ErrnoError('ENODEV', `there is no device ${quote(directory)}`);
  const file = files.find((candidate) => candidate.path === path);
  if (file) return file;
  const name = rest.join('/');
  const similar = files
    .map(({ attribute }) => attribute.name)
    .filter((known) => lettersOf(known).includes(lettersOf(name)));
  const advice =
    similar.length > 0 && similar.length <= MAX_SUGGESTIONS
      ? `did you mean ${alternatives(similar)}?`
      : '--help lists them';
  throw new ErrnoError('ENOENT', `there is no attribute ${quote(name)}: ${advice}`);
}

/** Does what `echo VALUE > PATH` does, for flags and configuration. Rejects with an ErrnoError. */
export async function writeAttribute(
  registry: DeviceRegistry,
  path: string,
  value: string,
  context?: WriteContext,
): Promise<void> {
  await findFile(registry, path).write(value, context);
}
