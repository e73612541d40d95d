import { type Address, Region } from '../linux/memory.js';

/** A few page-aligned buffers that asynchronous jobs take turns with. */
export class BufferPool {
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
