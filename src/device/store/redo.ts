import type { State } from '../../linux/state.js';
import { openPage } from './counters.js';

/** Each step can be undone, so a change to any one word always changes the result. */
function mix(hash: number, word: number): number {
  const product = Math.imul(hash ^ word, 0x9e3779b1);
  return product ^ (product >>> 15);
}

/** The check word of a slot or a group's record: its number and four words. It is never zero. */
export function checkOf(number: number, a: number, b: number, c: number, d: number): number {
  return mix(mix(mix(mix(mix(1, number), a), b), c), d) || 1;
}

const [CHECK, NUMBER, WORDS] = [0, 1, 2];
const RECORD_WORDS = 8;
const TABLES = ['slots', 'groups'] as const;

type Change = (number: number, a: number, b: number, c: number, d: number) => void;

/** A change of several words, noted before it is made, so that the next daemon can finish it after a crash. */
export class Redo {
  private readonly words: Int32Array;

  constructor(state: State, table: (typeof TABLES)[number]) {
    this.words = new Int32Array(
      openPage(state, 'redo'),
      TABLES.indexOf(table) * RECORD_WORDS * 4,
      RECORD_WORDS,
    );
  }

  /** Returns the check word, whose store is what makes the change count. */
  begin(number: number, a: number, b: number, c: number, d: number): number {
    const { words } = this;
    words[NUMBER] = number;
    words[WORDS] = a;
    words[WORDS + 1] = b;
    words[WORDS + 2] = c;
    words[WORDS + 3] = d;
    return (words[CHECK] = checkOf(number, a, b, c, d));
  }

  end(): void {
    this.words[CHECK] = 0;
  }

  /** Makes the change that was begun and not ended, if there is one. */
  replay(change: Change): void {
    const { words } = this;
    const [a, b, c, d] = [0, 1, 2, 3].map((word) => words[WORDS + word]);
    if (words[CHECK] === checkOf(words[NUMBER], a, b, c, d)) change(words[NUMBER] >>> 0, a, b, c, d);
    this.end();
  }
}
