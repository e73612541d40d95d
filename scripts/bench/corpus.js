// Makes the benchmark's data: the memory of real programs at work. Run it to print the file's path.
import { createHash } from 'node:crypto';
import { existsSync, mkdirSync, readFileSync, renameSync, writeFileSync } from 'node:fs';
import { homedir } from 'node:os';
import { join } from 'node:path';
import { seededRandom } from '../../test/support/random.js';
import { captureMemory, PAGE_BYTES, RUN_BYTES } from './corpus/capture.js';
import { programs } from './corpus/programs.js';

const CORPUS_BYTES = 512 * 2 ** 20;

/** Outside the checkout, so that nothing in it can be committed. Delete it to measure on a fresh corpus. */
export const cacheFolder = join(process.env.XDG_CACHE_HOME || join(homedir(), '.cache'), 'uzram', 'bench');

/**
 * The cached corpus, made first if need be: `{ path, sizeBytes, id, sources }`. The programs' memory is
 * interleaved in runs of 1 MiB, so that any large prefix is the same mix as the whole.
 */
export async function ensureCorpus(log = console.error) {
  const path = join(cacheFolder, 'corpus.bin');
  const manifestPath = join(cacheFolder, 'corpus.json');
  if (!existsSync(path) || !hasEveryProgram(manifestPath)) {
    const captures = await captureAll(log);
    const bytes = Buffer.concat(interleave(captures.map(({ runs }) => runs)));
    const manifest = {
      sizeBytes: bytes.length,
      id: createHash('sha256').update(bytes).digest('hex').slice(0, 16),
      sources: captures.map(({ name, runs }) => ({ name, sizeBytes: runs.length * RUN_BYTES })),
    };
    mkdirSync(cacheFolder, { recursive: true });
    writeAtomically(path, bytes);
    writeAtomically(manifestPath, JSON.stringify(manifest));
  }
  return { path, ...JSON.parse(readFileSync(manifestPath, 'utf8')) };
}

function hasEveryProgram(manifestPath) {
  if (!existsSync(manifestPath)) return false;
  const { sources } = JSON.parse(readFileSync(manifestPath, 'utf8'));
  return programs.every(({ name }) => sources.some((source) => source.name === name));
}

/** The pages that one program gave to a corpus, as a file in `folder`. */
export function corpusOfProgram({ path, sizeBytes, id, sources }, name, folder) {
  const bytes = readFileSync(path);
  const owners = interleave(sources.map((source) => Array(source.sizeBytes / RUN_BYTES).fill(source.name)));
  const runs = owners
    .slice(0, sizeBytes / RUN_BYTES)
    .flatMap((owner, run) =>
      owner === name ? [bytes.subarray(run * RUN_BYTES, (run + 1) * RUN_BYTES)] : [],
    );
  return derivedCorpus(Buffer.concat(runs), `${id}-${name}`, folder);
}

/** A corpus with its pages in a random order that is the same each time, as a file in `folder`. */
export function shuffledCorpus({ path, id }, folder) {
  const bytes = readFileSync(path);
  const random = seededRandom(1);
  const pages = [];
  for (let at = 0; at < bytes.length; at += PAGE_BYTES) {
    const place = random.below(pages.length + 1);
    pages.push(pages[place]);
    pages[place] = bytes.subarray(at, at + PAGE_BYTES);
  }
  return derivedCorpus(Buffer.concat(pages), `${id}-shuffled`, folder);
}

function derivedCorpus(bytes, id, folder) {
  const path = join(folder, `corpus-${id}.bin`);
  writeAtomically(path, bytes);
  return { path, sizeBytes: bytes.length, id };
}

/** The start of a corpus, as a file of its own. */
export function shortCorpus(corpus, sizeBytes) {
  const id = `${corpus.id}-${sizeBytes}`;
  const path = join(cacheFolder, `corpus-${id}.bin`);
  if (!existsSync(path)) writeAtomically(path, readFileSync(corpus.path).subarray(0, sizeBytes));
  return { ...corpus, path, sizeBytes, id };
}

/** What one program falls short of its share, the later ones make up. */
async function captureAll(log) {
  const captures = [];
  let missingRuns = CORPUS_BYTES / RUN_BYTES;
  let sharesLeft = programs.reduce((sum, { share }) => sum + share, 0);
  for (const program of programs) {
    const wantedRuns = Math.ceil((missingRuns * program.share) / sharesLeft);
    const runs = await captureMemory(program, wantedRuns);
    log(`corpus: ${runs.length} MiB from ${program.name}`);
    captures.push({ name: program.name, runs });
    missingRuns -= runs.length;
    sharesLeft -= program.share;
  }
  if (missingRuns > 0) throw new Error(`the programs gave ${missingRuns} MiB too little for the corpus`);
  return captures;
}

function interleave(lists) {
  return lists
    .flatMap((runs) => runs.map((run, index) => ({ run, position: (index + 0.5) / runs.length })))
    .sort((left, right) => left.position - right.position)
    .map(({ run }) => run);
}

function writeAtomically(path, contents) {
  const partialPath = `${path}.${process.pid}`;
  writeFileSync(partialPath, contents, { mode: 0o600 });
  renameSync(partialPath, path);
}

if (process.argv[1] === import.meta.filename) console.log((await ensureCorpus()).path);
