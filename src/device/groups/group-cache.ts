import { MAX_INPUT_BYTES } from '../../codec/codec.js';
import { type Address, Region } from '../../linux/memory.js';
import { type GroupId, NO_GROUP } from './group-table.js';

const ENTRIES = 8;

/** The groups that were decompressed last, so that reading a member's neighbours costs a copy each. */
export class GroupCache {
  private readonly region = new Region(ENTRIES * MAX_INPUT_BYTES);
  private readonly ids = new Uint32Array(ENTRIES);
  private readonly lastUses = new Float64Array(ENTRIES);
  private uses = 0;

  /** The group's pages, or 0. */
  find(id: GroupId): Address {
    const entry = this.ids.indexOf(id);
    return entry < 0 ? 0 : this.use(entry);
  }

  /** Room for a group's pages, in place of the entry that was used longest ago. */
  admit(id: GroupId): Address {
    this.forget(id);
    let oldest = 0;
    for (let entry = 1; entry < ENTRIES; entry++) {
      if (this.lastUses[entry] < this.lastUses[oldest]) oldest = entry;
    }
    this.ids[oldest] = id;
    return this.use(oldest);
  }

  forget(id: GroupId): void {
    const entry = this.ids.indexOf(id);
    if (entry < 0) return;
    this.ids[entry] = NO_GROUP;
    this.lastUses[entry] = 0;
  }

  clear(): void {
    this.ids.fill(NO_GROUP);
    this.region.releaseAll();
  }

  private use(entry: number): Address {
    this.lastUses[entry] = ++this.uses;
    return this.region.address + entry * MAX_INPUT_BYTES;
  }
}
