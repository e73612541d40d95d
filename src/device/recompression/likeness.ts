import { type Address, PAGE_BYTES, Region } from '../../linux/memory.js';

/** The most pages that are compared with each other. Half as many would cost 1.5% in density on mixed pages. */
export const MAX_WINDOW_PAGES = 4096;

/** A page's profile is how often each byte value occurs in it, without the top bit. */
const PROFILE_BYTES = 128;
/** Profiles within this distance are alike. Pages of different programs seldom are. */
const ALIKE_DISTANCE = 120;
/** Pages further apart than this are not read ahead together. */
const NEIGHBOUR_PAGES = 8;
/** Each round sorts along the line between the two halves that the last one left. */
const ROUNDS_PER_SPLIT = 2;
/** The axis is kept in whole numbers, in units of one over this. */
const AXIS_SCALE = 64;
const PROFILES_PER_STEP = 256;

export interface PageSource {
  /** False if the page cannot be had. It is then left out. */
  load(index: number, target: Address): boolean;
  /** The group that the page is in, or 0. Its members were alike already, and stay together. */
  groupOf(index: number): number;
}

/** Awaited after each short step. */
type Pace = () => Promise<void>;

/** The working memory of one sort: 548 KiB for a whole window. */
class Window {
  private readonly memory = new Region(PAGE_BYTES + MAX_WINDOW_PAGES * (8 + PROFILE_BYTES));
  private readonly pageWords = new Int32Array(this.memory.buffer, 0, PAGE_BYTES / 4);
  /** The items in their present order, each plus a multiple of MAX_WINDOW_PAGES to sort it by. */
  private readonly keys = new Float64Array(this.memory.buffer, PAGE_BYTES, MAX_WINDOW_PAGES);
  private readonly profiles = new Uint8ClampedArray(this.memory.buffer, PAGE_BYTES + this.keys.byteLength);
  private readonly sums = new Int32Array(PROFILE_BYTES);
  private readonly axis = new Int32Array(PROFILE_BYTES);
  /** The page of each item. */
  private pages: number[] = [];
  private groups: number[][] = [];

  async sort(
    pages: readonly number[],
    groupPages: number,
    source: PageSource,
    pace: Pace,
  ): Promise<number[][]> {
    try {
      await this.collect(pages, groupPages, source, pace);
      await this.split(0, this.pages.length, groupPages, pace);
      return this.groups;
    } finally {
      [this.pages, this.groups] = [[], []];
      this.memory.releaseAll();
    }
  }

  /** A run of alike neighbours becomes a group if it is long enough, and otherwise is sorted as one. */
  private async collect(
    pages: readonly number[],
    groupPages: number,
    source: PageSource,
    pace: Pace,
  ): Promise<void> {
    const items = this.pages;
    let runStart = 0;
    for (const index of pages) {
      await pace();
      if (!source.load(index, this.memory.address)) continue;
      const item = items.push(index) - 1;
      this.keys[item] = item;
      this.measure(item);
      if (item > runStart && !this.continuesRun(item, source)) {
        this.blend(runStart, item);
        runStart = item;
      }
      if (items.length - runStart === groupPages) this.groups.push(items.splice(runStart));
    }
    this.blend(runStart, items.length);
  }

  private measure(item: number): void {
    const { pageWords, profiles } = this;
    const counts = this.sums.fill(0);
    let zeroWords = 0;
    for (let at = 0; at < pageWords.length; at++) {
      const word = pageWords[at];
      if (word === 0) {
        zeroWords++;
        continue;
      }
      counts[word & 0x7f]++;
      counts[(word >> 8) & 0x7f]++;
      counts[(word >> 16) & 0x7f]++;
      counts[(word >> 24) & 0x7f]++;
    }
    counts[0] += 4 * zeroWords;
    // The root keeps the commonest bytes from drowning the rest, and gives every profile the length 256.
    for (let bin = 0; bin < PROFILE_BYTES; bin++)
      profiles[item * PROFILE_BYTES + bin] = 4 * Math.sqrt(counts[bin]);
  }

  private continuesRun(item: number, source: PageSource): boolean {
    const { pages, profiles } = this;
    const group = source.groupOf(pages[item]);
    if (group !== source.groupOf(pages[item - 1])) return false;
    if (group !== 0) return true;
    if (Math.abs(pages[item] - pages[item - 1]) > NEIGHBOUR_PAGES) return false;
    let squares = 0;
    for (let at = item * PROFILE_BYTES; at < (item + 1) * PROFILE_BYTES; at++)
      squares += (profiles[at] - profiles[at - PROFILE_BYTES]) ** 2;
    return squares <= ALIKE_DISTANCE ** 2;
  }

  /** Gives these items their mean profile, so that no sort puts another between them. */
  private blend(start: number, end: number): void {
    if (end - start < 2) return;
    const sums = this.sums.fill(0);
    this.addProfiles(start, end, sums);
    for (let at = start * PROFILE_BYTES; at < end * PROFILE_BYTES; at++)
      this.profiles[at] = sums[at % PROFILE_BYTES] / (end - start);
  }

  /** Parts the items into two halves of whole groups, as unlike as may be, and those again. */
  private async split(start: number, end: number, groupPages: number, pace: Pace): Promise<void> {
    const { keys, sums, axis } = this;
    if (end - start <= groupPages) {
      const group = Array.from(keys.subarray(start, end), (key) => this.pages[itemOf(key)]);
      if (group.length > 0) this.groups.push(group);
      return;
    }
    const middle = start + Math.ceil((end - start) / groupPages / 2) * groupPages;
    for (let round = 0; round < ROUNDS_PER_SPLIT; round++) {
      axis.fill(0);
      await inSteps(middle, end, pace, (from, to) => this.addProfiles(from, to, axis));
      sums.fill(0);
      await inSteps(start, middle, pace, (from, to) => this.addProfiles(from, to, sums));
      for (let bin = 0; bin < PROFILE_BYTES; bin++)
        axis[bin] = AXIS_SCALE * (axis[bin] / (end - middle) - sums[bin] / (middle - start));
      await inSteps(start, end, pace, (from, to) => this.project(from, to));
      keys.subarray(start, end).sort();
      await pace();
    }
    await this.split(start, middle, groupPages, pace);
    await this.split(middle, end, groupPages, pace);
  }

  private addProfiles(start: number, end: number, sums: Int32Array): void {
    const { keys, profiles } = this;
    for (let place = start; place < end; place++) {
      const first = itemOf(keys[place]) * PROFILE_BYTES;
      for (let bin = 0; bin < PROFILE_BYTES; bin++) sums[bin] += profiles[first + bin];
    }
  }

  private project(start: number, end: number): void {
    const { keys, profiles, axis } = this;
    for (let place = start; place < end; place++) {
      const item = itemOf(keys[place]);
      let distance = 0;
      for (let bin = 0; bin < PROFILE_BYTES; bin++)
        distance = (distance + axis[bin] * profiles[item * PROFILE_BYTES + bin]) | 0;
      keys[place] = distance * MAX_WINDOW_PAGES + item;
    }
  }
}

const itemOf = (key: number): number => key & (MAX_WINDOW_PAGES - 1);

async function inSteps(
  start: number,
  end: number,
  pace: Pace,
  step: (from: number, to: number) => void,
): Promise<void> {
  for (; start < end; start += PROFILES_PER_STEP) {
    step(start, Math.min(end, start + PROFILES_PER_STEP));
    await pace();
  }
}

const spareWindows: Window[] = [];

/**
 * Deals up to MAX_WINDOW_PAGES pages into groups of alike ones, all full but one.
 * Pages with the same mix of bytes mostly hold the same kind of object, and share a codec's tables and matches.
 */
export async function sortByLikeness(
  pages: readonly number[],
  groupPages: number,
  source: PageSource,
  pace: Pace,
): Promise<number[][]> {
  if (pages.length > MAX_WINDOW_PAGES) throw new RangeError(`${pages.length} pages are more than a window`);
  const window = spareWindows.pop() ?? new Window();
  try {
    return await window.sort(pages, groupPages, source, pace);
  } finally {
    spareWindows.push(window);
  }
}
