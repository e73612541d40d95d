import koffi from 'koffi';
import { libc } from './libc.js';
import { type Address, PAGE_BYTES, Region } from './memory.js';

const POLLIN = 1;

const node = koffi.load(null);
const defaultLoop = node.func('uintptr_t uv_default_loop()') as () => Address;
const updateTime = node.func('void uv_update_time(uintptr_t)') as (loop: Address) => void;
const backendTimeout = node.func('int uv_backend_timeout(uintptr_t)') as (loop: Address) => number;
const backendFd = node.func('int uv_backend_fd(uintptr_t)') as (loop: Address) => number;
const poll = libc.func('int poll(uintptr_t, unsigned long, int)') as (
  entries: Address,
  count: number,
  timeoutMs: number,
) => number;

/** The main thread's event loop, through the calls that libuv has for waiting in its place. */
export class EventLoop {
  private readonly loop = defaultLoop();
  /** Readable while the loop has input to handle. */
  readonly fd = backendFd(this.loop);
  private readonly region = new Region(PAGE_BYTES);
  private readonly entries = new Int32Array(this.region.buffer, 0, 4);

  constructor() {
    // Our descriptor is looked at last: if the loop watches it too, its input never passes for other input.
    this.entries.set([this.fd, POLLIN, -1, POLLIN]);
  }

  /** How long the loop would sleep now: -1 is for ever. It knows nothing of promises that wait to run. */
  restMs(): number {
    updateTime(this.loop);
    return backendTimeout(this.loop);
  }

  hasInput(): boolean {
    return poll(this.region.address, 1, 0) > 0;
  }

  /** Sleeps until `fd` or the loop has input, a signal comes or the time is up. Returns whether `fd` has. */
  sleepUntilReadable(fd: number, timeoutMs: number): boolean {
    const { entries } = this;
    entries[2] = fd;
    return poll(this.region.address, 2, timeoutMs) > 0 && entries[3] >>> 16 !== 0;
  }
}
