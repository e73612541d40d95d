import { spawn } from 'node:child_process';
import { closeSync, openSync, readFileSync, readSync } from 'node:fs';

export const PAGE_BYTES = 4096;
export const RUN_BYTES = 2 ** 20;
const PAGES_PER_RUN = RUN_BYTES / PAGE_BYTES;

// Flags in the top byte of a pagemap entry. "Exclusive" leaves out the kernel's shared zero page.
const PRESENT = 0x80;
const FILE_BACKED = 0x20;
const EXCLUSIVE = 0x01;

/**
 * Starts a program with an empty environment, stops it when its output shows that it is in the midst of its
 * work, and returns up to `wantedRuns` runs of its resident anonymous pages, spread evenly over them.
 */
export async function captureMemory({ name, commandLine, outputBytes = 1 }, wantedRuns) {
  const [command, ...args] = commandLine(wantedRuns * RUN_BYTES);
  const child = spawn(command, args, { env: {}, cwd: '/', stdio: 'pipe' });
  try {
    await new Promise((resolve, reject) => {
      let seenBytes = 0;
      let errors = '';
      child.stderr.on('data', (text) => (errors = (errors + text).slice(-2000)));
      child.stdout.on('data', (chunk) => (seenBytes += chunk.length) >= outputBytes && resolve());
      child.on('error', (error) =>
        reject(new Error(`cannot start ${name} for the corpus: ${error.message}`)),
      );
      child.on('close', () => reject(new Error(`${name} ended before its memory was read\n${errors}`)));
    });
    child.kill('SIGSTOP');
    return readRuns(child.pid, residentAnonymousPages(child.pid), wantedRuns);
  } finally {
    child.kill('SIGKILL');
  }
}

/** Addresses, as BigInts. */
function residentAnonymousPages(pid) {
  const pagemap = openSync(`/proc/${pid}/pagemap`);
  const addresses = [];
  const maps = readFileSync(`/proc/${pid}/maps`, 'utf8');
  for (const [, startText, endText] of maps.matchAll(/^(\w+)-(\w+) rw.p /gm)) {
    const start = BigInt(`0x${startText}`);
    const pages = Number(BigInt(`0x${endText}`) - start) / PAGE_BYTES;
    const entries = Buffer.alloc(pages * 8);
    readSync(pagemap, entries, 0, entries.length, (start / BigInt(PAGE_BYTES)) * 8n);
    for (let page = 0; page < pages; page++) {
      const flags = entries[page * 8 + 7] & (PRESENT | FILE_BACKED | EXCLUSIVE);
      if (flags === (PRESENT | EXCLUSIVE)) addresses.push(start + BigInt(page * PAGE_BYTES));
    }
  }
  closeSync(pagemap);
  return addresses;
}

function readRuns(pid, addresses, wantedRuns) {
  const availableRuns = Math.floor(addresses.length / PAGES_PER_RUN);
  const count = Math.min(wantedRuns, availableRuns);
  const memory = openSync(`/proc/${pid}/mem`);
  const runs = Array.from({ length: count }, (_, index) => {
    const firstPage = Math.floor((index * availableRuns) / count) * PAGES_PER_RUN;
    const run = Buffer.alloc(RUN_BYTES);
    for (let page = 0; page < PAGES_PER_RUN; page++) {
      readSync(memory, run, page * PAGE_BYTES, PAGE_BYTES, addresses[firstPage + page]);
    }
    return run;
  });
  closeSync(memory);
  return runs;
}
