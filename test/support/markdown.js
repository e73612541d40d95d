import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { checkoutFolder } from './guest.js';

export const readPage = (path) => readFileSync(join(checkoutFolder, path), 'utf8');

/** The `sh` code blocks of a page, in order. */
export function shellExamples(path) {
  return [...readPage(path).matchAll(/^```sh\n([^]*?)^```/gm)].map(([, script]) => script);
}
