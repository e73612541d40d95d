import { execFileSync } from 'node:child_process';
import { readdirSync } from 'node:fs';
import { join } from 'node:path';

const here = (name) => join(import.meta.dirname, name);
const askCompiler = (flag) => execFileSync('g++', [flag], { encoding: 'utf8' }).trim();

function filesUnder(folder, maxCount) {
  return readdirSync(folder, { recursive: true, withFileTypes: true })
    .filter((entry) => entry.isFile())
    .map((entry) => join(entry.parentPath, entry.name))
    .sort()
    .slice(0, maxCount);
}

/**
 * Each works on files of its own, and is stopped once it has printed `outputBytes` (by default, anything).
 * Heaps of pointers compress well and xz's tables badly.
 * Those that can grow to the size asked of them come last.
 */
export const programs = [
  {
    name: 'cc1plus',
    share: 5,
    commandLine: () => [
      askCompiler('-print-prog-name=cc1plus'),
      ...['-quiet', '-imultiarch', askCompiler('-print-multiarch'), '-D_GNU_SOURCE', '-std=c++20', '-O2'],
      ...[here('search.cc'), '-o', '-'],
    ],
  },
  {
    name: 'sort',
    share: 4,
    commandLine: () => ['/usr/bin/sort', '--parallel=1', '-S', '256M', ...filesUnder('/usr/include', 4000)],
  },
  {
    name: 'xz',
    share: 5,
    outputBytes: 6 * 2 ** 20,
    commandLine: () => ['/usr/bin/xz', '-6', '-T1', '--stdout', '--force', process.execPath],
  },
  { name: 'java', share: 5, commandLine: () => ['/usr/bin/java', here('ModelLibrary.java')] },
  { name: 'node', share: 7, commandLine: () => [process.execPath, here('check-types.js')] },
  { name: 'perl', share: 4, commandLine: (bytes) => ['/usr/bin/perl', here('index-words.pl'), `${bytes}`] },
  {
    name: 'python',
    share: 7,
    commandLine: (bytes) => ['/usr/bin/python3', '-B', here('parse-library.py'), `${bytes}`],
  },
];
