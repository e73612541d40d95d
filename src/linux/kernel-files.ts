import { readdirSync, readFileSync, writeFileSync } from 'node:fs';

/** A file in /proc or /sys without its line end, or undefined if it cannot be read: such files come and go. */
export function readKernelFile(path: string): string | undefined {
  try {
    return readFileSync(path, 'utf8').trimEnd();
  } catch {
    return undefined;
  }
}

export function listKernelFolder(path: string): string[] {
  try {
    return readdirSync(path);
  } catch {
    return [];
  }
}

/** Never creates the file, so that a missing one is ENOENT. */
export function writeKernelFile(path: string, value: string | number): void {
  writeFileSync(path, `${value}\n`, { flag: 'r+' });
}

/** A `Name:  123 kB` line of /proc/meminfo or /proc/PID/status, in bytes. Zero if there is none. */
export function sizeField(text: string | undefined, name: string): number {
  const line = text?.split('\n').find((candidate) => candidate.startsWith(`${name}:`));
  return line === undefined ? 0 : parseInt(line.slice(name.length + 1), 10) * 1024;
}
