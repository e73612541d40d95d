import { type Address, Region } from '../linux/memory.js';

/** Runs asynchronous jobs one at a time, in the order in which they were given. */
export class Mutex {
  private last: Promise<unknown> = Promise.resolve();

  run<Result>(job: () => Promise<Result> | Result): Promise<Result> {
    const result = this.last.then(job);
    this.last = result.catch(() => undefined);
    return result;
  }
}

/** A few page-aligned buffers that asynchronous jobs take turns with. */
export class SharedBuffers {
  readonly region: Region;
  private readonly free: Address[];
  private readonly waiting: ((buffer: Address) => void)[] = [];

  constructor(
    private readonly count: number,
    bufferBytes: number,
  ) {
    this.region = new Region(count * bufferBytes);
    this.free = Array.from({ length: count }, (_, index) => this.region.address + index * bufferBytes);
  }

  async use<Result>(job: (buffer: Address) => Promise<Result>): Promise<Result> {
    const buffer = this.free.pop() ?? (await new Promise<Address>((resolve) => this.waiting.push(resolve)));
    try {
      return await job(buffer);
    } finally {
      const next = this.waiting.shift();
      if (next) next(buffer);
      else this.free.push(buffer);
    }
  }

  /** Gives the memory back if nobody is using it. */
  trim(): void {
    if (this.free.length === this.count) this.region.releaseAll();
  }
}
