import type { Descriptor } from '../../descriptors.js';
import { NONE } from '../../page-arena.js';
import type { ObjectId } from '../common/base-pool.js';

/**
 * What an adoption found in each slot, until the zspage's headers have been written anew. Touching every
 * page of the pool at once would take far longer than all the rest of an adoption.
 */
export class PendingHeaders {
  /** Those that were added. Some may have had their turn already, or be gone. */
  readonly zspages: Descriptor[] = [];
  /** By descriptor: where its slots start in `objects`, or 0. */
  private readonly starts: Int32Array;
  private objects = new Int32Array(1024);
  private length = 1;

  constructor(descriptorLimit: number) {
    this.starts = new Int32Array(descriptorLimit);
  }

  add(zspage: Descriptor, slots: number): void {
    if (this.length + slots > this.objects.length) {
      const larger = new Int32Array(2 * this.objects.length);
      larger.set(this.objects);
      this.objects = larger;
    }
    this.zspages.push(zspage);
    this.starts[zspage] = this.length;
    this.length += slots;
  }

  has(zspage: Descriptor): boolean {
    return this.starts[zspage] > 0;
  }

  delete(zspage: Descriptor): void {
    this.starts[zspage] = 0;
  }

  /** NONE for a free slot. */
  objectIn(zspage: Descriptor, slot: number): ObjectId {
    return this.objects[this.starts[zspage] + slot];
  }

  /** Returns false if another object has the slot. */
  place(zspage: Descriptor, slot: number, object: ObjectId): boolean {
    if (this.objectIn(zspage, slot) !== NONE) return false;
    this.objects[this.starts[zspage] + slot] = object;
    return true;
  }
}
