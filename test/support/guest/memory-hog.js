import { execFileSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { cachedFolder } from './cache.js';

const sourcePath = join(import.meta.dirname, 'memory-hog.c');

/** Compiles memory-hog.c, once for each version of it, and returns the program's path. */
export function memoryHogPath() {
  const version = createHash('sha256').update(readFileSync(sourcePath)).digest('hex').slice(0, 12);
  const folder = cachedFolder(`memory-hog-${version}`, (draft) => {
    // An emulator runs plain integer code faster than vector code.
    const flags = ['-O2', '-Wall', '-Wextra', '-static', '-fno-tree-vectorize', '-funroll-loops'];
    execFileSync('gcc', [...flags, '-o', join(draft, 'memory-hog'), sourcePath]);
  });
  return join(folder, 'memory-hog');
}
