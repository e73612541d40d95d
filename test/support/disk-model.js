import { Outcome } from '../../dist/device/block-device.js';
import { PAGE } from './pages.js';

/** A plain disk that requests are replayed on, in the order in which they were issued. */
export class DiskModel {
  /** What each page may hold: one value, or more after a request that may have taken effect in part. */
  #pages = new Map();

  /** Returns a complaint, or nothing if the request's result is possible. */
  replay({ operation, offset, length, data, outcome, mayBePartial }) {
    const succeeded = outcome === Outcome.done;
    if (!succeeded && (operation === 'read' || !mayBePartial)) return undefined;
    for (let index = Math.floor(offset / PAGE); index * PAGE < offset + length; index++) {
      const start = Math.max(offset, index * PAGE);
      const end = Math.min(offset + length, (index + 1) * PAGE);
      const bytes = data?.subarray(start - offset, end - offset) ?? Buffer.alloc(end - start);
      const values = this.#pages.get(index) ?? [Buffer.alloc(PAGE)];
      if (operation === 'read') {
        const matching = values.filter((page) =>
          bytes.equals(page.subarray(start % PAGE, end - index * PAGE)),
        );
        if (matching.length === 0) return `page ${index} has wrong data in a read of ${length} at ${offset}`;
        this.#pages.set(index, matching);
      } else if (operation !== 'discard' || end - start === PAGE) {
        const changed = values.map((page) => Buffer.from(page).fill(bytes, start % PAGE, end - index * PAGE));
        this.#pages.set(
          index,
          succeeded ? changed.slice(0, end - start === PAGE ? 1 : undefined) : [...values, ...changed],
        );
      }
    }
    return undefined;
  }
}
