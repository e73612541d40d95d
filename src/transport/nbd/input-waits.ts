import { availableParallelism } from 'node:os';
import { performance } from 'node:perf_hooks';
import { CpuDemand } from '../../linux/cpu-demand.js';
import { EventLoop } from '../../linux/event-loop.js';
import { PAGE_BYTES } from '../../linux/memory.js';
import type { DirectSocket } from '../../linux/socket.js';
import { isRealTime } from '../../linux/threads.js';
import type { Inbox, Source } from './inbox.js';
import {
  ALONE_MS,
  MAX_NAP_MS,
  MAX_POLL_BACKOFF,
  MIN_NAP_MS,
  NAP_BYTES,
  POLL_LOOKS,
  POLL_MS,
  STAY_MS,
} from './limits.js';

/** Reading the clock makes garbage, and each collection would show in the tail latency. */
const LOOKS_PER_CLOCK_READING = 16;

interface Pollable {
  isReadable(): boolean;
}

/**
 * Decides whether a connection that has answered everything stays on for the client's next request. That saves
 * a trip through the event loop, and a sleep and a wake-up, which cost more than serving a page.
 */
export class RequestPolling {
  private lastServed: object | undefined = undefined;
  private aloneFromMs = 0;
  private backoff = 0;
  private pollsToPassUp = 0;

  /** On a single CPU the client cannot send anything while we look for it. */
  constructor(private readonly clientRunsMeanwhile = availableParallelism() > 1) {}

  /** Notes a turn, and returns whether it may wait for input: not while other connections may be waiting for theirs. */
  startTurn(connection: object, nowMs: number): boolean {
    if (connection !== this.lastServed) {
      this.lastServed = connection;
      this.aloneFromMs = nowMs + ALONE_MS;
    }
    return nowMs >= this.aloneFromMs;
  }

  /** Takes what input there is, or polls for some. Returns whether any came. */
  awaitInput(inbox: Inbox, source: Source & Pollable): boolean {
    if (!this.clientRunsMeanwhile) return false;
    return (
      inbox.receiveFrom(source) ||
      (this.isWorthTrying() && this.poll(source, performance.now() + POLL_MS) && inbox.receiveFrom(source))
    );
  }

  /** It says so ever more rarely while polls are in vain. */
  isWorthTrying(): boolean {
    if (this.pollsToPassUp === 0) return this.clientRunsMeanwhile;
    this.pollsToPassUp--;
    return false;
  }

  /** Returns whether input came. */
  poll(source: Pollable, untilMs?: number): boolean {
    for (let look = 0; look < POLL_LOOKS; look++) {
      if (
        untilMs !== undefined &&
        look % LOOKS_PER_CLOCK_READING === 0 &&
        look > 0 &&
        performance.now() >= untilMs
      )
        break;
      if (!source.isReadable()) continue;
      this.backoff >>= 1;
      return true;
    }
    this.pollsToPassUp = this.backoff;
    this.backoff = Math.min(MAX_POLL_BACKOFF, 2 * this.backoff + 1);
    return false;
  }
}

/**
 * A program that faults sends one request, and waits for the reply. A trip through the event loop for each costs
 * as much as serving it, so the kernel's connection waits on its socket in the event loop's place.
 */
export class Stay {
  private readonly loop = new EventLoop();
  private timerDueMs = 0;
  /** Unknown until the first wait, which follows a reply: then the program that it wakes is counted too. */
  private mayPoll: boolean | undefined = undefined;

  constructor(
    private readonly polling: RequestPolling,
    private readonly cpus: Pick<CpuDemand, 'look'> = new CpuDemand(),
    private readonly longestMs = STAY_MS,
  ) {}

  /** Returns when the stay must end. What its requests set going, such as a promise or a timer, waits until then. */
  begin(nowMs: number): number {
    const restMs = this.loop.restMs();
    this.timerDueMs = restMs < 0 ? Infinity : nowMs + restMs;
    this.mayPoll = undefined;
    return Math.min(this.timerDueMs, nowMs + this.longestMs);
  }

  /** Returns whether input came before the event loop had something to do. */
  awaitInput(socket: DirectSocket, nowMs: number): boolean {
    const { loop, polling } = this;
    const timeoutMs = Math.min(this.longestMs, this.timerDueMs - nowMs);
    if (timeoutMs <= 0 || socket.stream.destroyed) return false;
    // A real-time thread gives way to nobody, so it polls only on a CPU that nobody else wants.
    if (polling.isWorthTrying() && (this.mayPoll ??= this.cpus.look() === 'met')) {
      if (loop.hasInput()) return socket.isReadable();
      if (polling.poll(socket)) return true;
    }
    return loop.sleepUntilReadable(socket.fd, Math.ceil(timeoutMs));
  }
}

const neverSignalled = new Int32Array(new SharedArrayBuffer(4));

function sleep(durationMs: number): void {
  Atomics.wait(neverSignalled, 0, 0, durationMs);
}

/**
 * The kernel sends a write page by page. A real-time thread that waited on the socket would be woken by each
 * page, and take the CPU from the sender. So it sleeps on a timer instead, for about as long as the rest takes.
 */
export class PayloadNaps {
  /** About how long NAP_BYTES take to arrive. */
  private fullNapMs = MIN_NAP_MS;

  constructor(
    private readonly preemptsSender = isRealTime(),
    private readonly nap = sleep,
  ) {}

  /** Sleeps once if more than a page of a payload is missing, and returns whether any of it came. */
  awaitPayload(inbox: Inbox, source: Source): boolean {
    const { missingBytes, sizeBytes } = inbox;
    if (!this.preemptsSender || missingBytes <= PAGE_BYTES) return false;
    const hopedBytes = Math.min(missingBytes, NAP_BYTES);
    this.nap(Math.max(MIN_NAP_MS, (this.fullNapMs * hopedBytes) / NAP_BYTES));
    const received = inbox.receiveFrom(source);
    const enough = inbox.sizeBytes - sizeBytes >= hopedBytes;
    this.fullNapMs = Math.min(MAX_NAP_MS, Math.max(MIN_NAP_MS, this.fullNapMs * (enough ? 0.9 : 1.5)));
    return received;
  }
}
