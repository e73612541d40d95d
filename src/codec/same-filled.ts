import { type Address, compareMemory, copyMemory, fillMemory, PAGE_BYTES, Region } from '../linux/memory.js';

export const WORD_BYTES = 8;

const pattern = new Region(PAGE_BYTES);
const patternHalves = new Int32Array(pattern.buffer);
const patternWords = new BigUint64Array(pattern.buffer);

/** A page equals itself shifted by one word only if it is one repeated word. Most pages differ at once. */
export function isSameFilled(page: Address): boolean {
  return compareMemory(page, page + WORD_BYTES, PAGE_BYTES - WORD_BYTES) === 0;
}

/** Fills a page with the word whose halves are `low` and `high`. */
export function fillPage(page: Address, low: number, high: number): void {
  if (low === 0 && high === 0) return fillMemory(page, 0, PAGE_BYTES);
  if (patternHalves[0] !== low || patternHalves[1] !== high) {
    patternHalves[0] = low;
    patternHalves[1] = high;
    patternWords.fill(patternWords[0]);
  }
  copyMemory(page, pattern.address, PAGE_BYTES);
}
