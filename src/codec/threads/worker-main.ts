// The program of a compression thread. It owns no state: all it does can be done again by the serving thread.
import {
  MessageChannel,
  type MessagePort,
  parentPort,
  receiveMessageOnPort,
  workerData,
} from 'node:worker_threads';
import { unmapRegionsOfThread } from '../../linux/memory.js';
import { currentThreadId } from '../../linux/threads.js';
import type { Codec } from '../codec.js';
import { createCodec } from '../registry.js';
import { JobBoard, JobState, type Order, type Report, runBackgroundJob } from './job-board.js';

const port = parentPort as MessagePort;
const board = new JobBoard(workerData as SharedArrayBuffer);
const codecs = new Map<number, Codec>();
const threadId = currentThreadId();

function report(message: Report): void {
  port.postMessage(message);
}

/** Frees a buffer now, by giving it to a closed port. A thread that makes no garbage would never collect it. */
function free(buffer: ArrayBuffer): void {
  const { port1 } = new MessageChannel();
  port1.close();
  port1.postMessage(undefined, [buffer]);
}

function end(): never {
  for (const codec of codecs.values()) codec.dispose();
  unmapRegionsOfThread();
  process.exit();
}

function obey(order: Order): void {
  if (order.kind === 'end') end();
  const codec = codecs.get(order.codecId);
  if (order.kind === 'open') {
    codecs.set(order.codecId, createCodec(order.spec));
    if (order.spec.dictionary) free(order.spec.dictionary.buffer as ArrayBuffer);
  } else if (order.kind === 'close') {
    codec?.dispose();
    codecs.delete(order.codecId);
  } else {
    report({ kind: 'compressed', results: codec && runBackgroundJob(codec, order.job) });
  }
}

function helpWithBatch(): void {
  for (let job = 0; job < board.jobCount; job++) {
    if (!board.claim(job, threadId)) continue;
    let state: number = JobState.handedBack;
    try {
      const codec = codecs.get(board.codecId(job));
      if (codec === undefined) continue;
      board.run(job, codec);
      state = JobState.done;
    } finally {
      board.settle(job, state);
      board.announce(job);
    }
  }
}

function serve(): void {
  for (;;) {
    const rings = board.rings;
    helpWithBatch();
    const order = receiveMessageOnPort(port)?.message as Order | undefined;
    if (order) obey(order);
    else board.sleepUntilRung(rings);
    // A turn of the event loop lets the mappings of closed codecs be collected.
    if (order?.kind === 'close') return void setImmediate(serve);
  }
}

report({ kind: 'ready' });
serve();
