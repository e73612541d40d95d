import { type Extent, Outcome } from '../../device/block-device.js';
import type { Outbox } from './outbox.js';
import {
  ALLOCATION_CONTEXT_ID,
  AllocationFlag,
  CHUNK_FLAG_DONE,
  CHUNK_HEADER_BYTES,
  CHUNK_MAGIC,
  ChunkType,
  Command,
  ReplyError,
  SIMPLE_REPLY_BYTES,
  SIMPLE_REPLY_MAGIC,
} from './protocol.js';
import type { Failure, Request } from './request.js';

const IO_ERROR: Failure = { error: ReplyError.ioError, message: 'the device failed: see last_error' };
const NO_SPACE: Failure = {
  error: ReplyError.noSpace,
  message: 'the device is out of memory: see mem_limit',
};

const EXTENT_FLAGS = { hole: AllocationFlag.hole | AllocationFlag.zero, zero: AllocationFlag.zero, data: 0 };

/** Encodes the replies of the transmission phase. A structured reply is always one chunk. */
export class Replies {
  /** What comes before the data in the reply to a read. */
  readonly readHeaderBytes: number;

  constructor(
    private readonly outbox: Outbox,
    private readonly structured: boolean,
  ) {
    this.readHeaderBytes = structured ? CHUNK_HEADER_BYTES + 8 : SIMPLE_REPLY_BYTES;
  }

  putReadHeader(view: DataView, at: number, request: Request): void {
    if (!this.structured) return putSimple(view, at, request, 0);
    putChunkHeader(view, at, request, ChunkType.data, 8 + request.length);
    view.setUint32(at + CHUNK_HEADER_BYTES, Math.floor(request.offset / 2 ** 32));
    view.setUint32(at + CHUNK_HEADER_BYTES + 4, request.offset >>> 0);
  }

  /** Answers a request that returns no data. */
  outcome(request: Request, outcome: Outcome): void {
    if (outcome !== Outcome.done) this.failure(request, outcome === Outcome.noSpace ? NO_SPACE : IO_ERROR);
    else if (this.structured && request.command === Command.read) this.chunk(request, ChunkType.none, 0);
    else this.simple(request, 0);
  }

  failure(request: Request, { error, message }: Failure): void {
    if (!this.structured) return this.simple(request, error);
    const at = this.chunk(request, ChunkType.error, 6 + message.length);
    const { view, bytes } = this.outbox.buffer!;
    view.setUint32(at, error);
    view.setUint16(at + 4, message.length);
    bytes.write(message, at + 6, 'ascii');
  }

  extents(request: Request, extents: readonly Extent[]): void {
    const at = this.chunk(request, ChunkType.blockStatus, 4 + 8 * extents.length);
    const { view } = this.outbox.buffer!;
    view.setUint32(at, ALLOCATION_CONTEXT_ID);
    extents.forEach(({ length, state }, index) => {
      view.setUint32(at + 4 + 8 * index, length);
      view.setUint32(at + 8 + 8 * index, EXTENT_FLAGS[state]);
    });
  }

  private simple(request: Request, error: number): void {
    const at = this.outbox.reserve(SIMPLE_REPLY_BYTES);
    putSimple(this.outbox.buffer!.view, at, request, error);
  }

  /** Returns the place of the payload. */
  private chunk(request: Request, type: number, payloadBytes: number): number {
    const at = this.outbox.reserve(CHUNK_HEADER_BYTES + payloadBytes);
    putChunkHeader(this.outbox.buffer!.view, at, request, type, payloadBytes);
    return at + CHUNK_HEADER_BYTES;
  }
}

function putSimple(view: DataView, at: number, request: Request, error: number): void {
  view.setUint32(at, SIMPLE_REPLY_MAGIC);
  view.setUint32(at + 4, error);
  view.setInt32(at + 8, request.cookieHigh);
  view.setInt32(at + 12, request.cookieLow);
}

function putChunkHeader(
  view: DataView,
  at: number,
  request: Request,
  type: number,
  payloadBytes: number,
): void {
  view.setUint32(at, CHUNK_MAGIC);
  view.setUint16(at + 4, CHUNK_FLAG_DONE);
  view.setUint16(at + 6, type);
  view.setInt32(at + 8, request.cookieHigh);
  view.setInt32(at + 12, request.cookieLow);
  view.setUint32(at + 16, payloadBytes);
}
