import { Outcome } from '../../../../dist/device/block-device.js';
import { Region, copyMemory, fillMemory } from '../../../../dist/linux/memory.js';

const PAGE = 4096;

/** A plain BlockDevice that throws on misuse, and whose outcomes and slow path a test can steer. */
export class MemoryDevice {
  attached = 0;
  flushes = 0;
  /** Each call as [operation, number of requests]. */
  calls = [];
  queue = [];
  /** While true, enqueued requests wait for `release`. */
  holding = false;
  /** Chooses the outcome of a request on the fast path, and on the slow path. */
  decide = () => Outcome.done;
  decideLater = () => Outcome.done;
  #states = new Map();

  constructor(sizeBytes) {
    this.sizeBytes = sizeBytes;
    this.region = new Region(sizeBytes || 1);
  }

  attach() {
    this.attached++;
  }

  detach() {
    this.attached--;
    this.detachedWhileBusy ||= this.attached === 0 && this.queue.length > 0;
  }

  read(transfers) {
    this.#transfer('read', transfers);
  }

  write(transfers) {
    this.#transfer('write', transfers);
  }

  clear(operation, offset, length) {
    this.calls.push([operation, 1]);
    return this.#now({ operation, offset, length }, []);
  }

  enqueue(operation, offset, length, address) {
    if (!this.holding) setImmediate(() => this.holding || this.release(1));
    return new Promise((resolve) => this.queue.push({ operation, offset, length, address, resolve }));
  }

  release(count = Infinity) {
    for (const request of this.queue.splice(0, count)) {
      request.resolve(this.#apply(request, this.decideLater(request)));
    }
  }

  /** Stops at the end of each page, as a device may. */
  extentAt(offset, maxLength) {
    const state = this.#states.get(Math.floor(offset / PAGE)) ?? 'hole';
    return { length: Math.min(maxLength, PAGE - (offset % PAGE)), state };
  }

  flush() {
    this.flushes++;
  }

  #transfer(operation, { count, offsets, lengths, addresses, outcomes }) {
    this.calls.push([operation, count]);
    const deferred = [];
    for (let index = 0; index < count; index++) {
      const request = {
        operation,
        offset: offsets[index],
        length: lengths[index],
        address: addresses[index],
      };
      outcomes[index] = this.#now(request, deferred);
    }
  }

  #now(request, deferred) {
    const overlaps = ({ offset, length }) =>
      offset < request.offset + request.length && request.offset < offset + length;
    const outcome =
      this.queue.some(overlaps) || deferred.some(overlaps) ? Outcome.deferred : this.decide(request);
    if (outcome === Outcome.deferred) deferred.push(request);
    return this.#apply(request, outcome);
  }

  #apply({ operation, offset, length, address }, outcome) {
    if (!(length > 0 && offset >= 0 && offset + length <= this.sizeBytes)) {
      throw new RangeError(`${operation} of ${length} bytes at ${offset}`);
    }
    if (outcome !== Outcome.done) return outcome;
    const place = this.region.address + offset;
    if (operation === 'read') {
      copyMemory(address, place, length);
      return outcome;
    }
    if (operation === 'write') copyMemory(place, address, length);
    else fillMemory(place, 0, length);
    const state = { write: 'data', zeroAllocated: 'zero' }[operation] ?? 'hole';
    for (let page = Math.floor(offset / PAGE); page * PAGE < offset + length; page++) {
      const whole = page * PAGE >= offset && (page + 1) * PAGE <= offset + length;
      this.#states.set(page, whole ? state : 'data');
    }
    return outcome;
  }
}

/** The first of `devices` is the default export. */
export function exportsOf(devices) {
  const byName = new Map(Object.entries(devices));
  return { names: () => [...byName.keys()], find: (name) => byName.get(name || [...byName.keys()][0]) };
}
