const lowestBit = (bits: number): number => 31 - Math.clz32(bits & -bits);
const highestBit = (bits: number): number => 31 - Math.clz32(bits);

/** A set of the integers from 0 to 1023 whose searches take constant time. They return -1 for none. */
export class TwoLevelBitmap {
  private readonly words = new Int32Array(32);
  /** A bit for each word that is not zero. */
  private summary = 0;

  add(value: number): void {
    this.words[value >> 5] |= 1 << (value & 31);
    this.summary |= 1 << (value >> 5);
  }

  delete(value: number): void {
    this.words[value >> 5] &= ~(1 << (value & 31));
    if (this.words[value >> 5] === 0) this.summary &= ~(1 << (value >> 5));
  }

  lowestFrom(value: number): number {
    const word = value >> 5;
    const sameWord = this.words[word] & (-1 << (value & 31));
    if (sameWord !== 0) return word * 32 + lowestBit(sameWord);
    const laterWords = this.summary & (-2 << word);
    return laterWords === 0 ? -1 : lowestBit(laterWords) * 32 + lowestBit(this.words[lowestBit(laterWords)]);
  }

  highest(): number {
    const word = highestBit(this.summary);
    return word < 0 ? -1 : word * 32 + highestBit(this.words[word]);
  }
}
