import { Outcome } from '../../dist/device/block-device.js';
import { PAGE } from './pages.js';

/** A plain disk that requests are replayed on, in the order in which they were issued. A failed one changes nothing. */
export class DiskModel {
  #pages = new Map();

  /** Returns a complaint, or nothing if the request's result is possible. */
  replay({ operation, offset, length, data, outcome }) {
    if (outcome !== Outcome.done) return undefined;
    for (let index = Math.floor(offset / PAGE); index * PAGE < offset + length; index++) {
      const start = Math.max(offset, index * PAGE);
      const end = Math.min(offset + length, (index + 1) * PAGE);
      const bytes = data?.subarray(start - offset, end - offset) ?? Buffer.alloc(end - start);
      if (!this.#pages.has(index)) this.#pages.set(index, Buffer.alloc(PAGE));
      const held = this.#pages.get(index).subarray(start % PAGE, end - index * PAGE);
      if (operation === 'read') {
        if (!bytes.equals(held)) return `page ${index} has wrong data in a read of ${length} at ${offset}`;
      } else if (operation !== 'discard' || end - start === PAGE) {
        held.set(bytes);
      }
    }
    return undefined;
  }
}
