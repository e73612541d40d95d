import { type Address, copyMemory, PAGE_BYTES, Region } from '../../linux/memory.js';
import { type Handle, NO_HANDLE, type Pool } from '../../pool/pool.js';

const LINK_BYTES = 8;
const PAYLOAD_BYTES = PAGE_BYTES - LINK_BYTES;

const linkedPieces = (sizeBytes: number): number =>
  Math.max(0, Math.ceil((sizeBytes - PAGE_BYTES) / PAYLOAD_BYTES));
export const piecesOf = (sizeBytes: number): number => linkedPieces(sizeBytes) + 1;
const tailBytes = (sizeBytes: number): number => sizeBytes - linkedPieces(sizeBytes) * PAYLOAD_BYTES;

/**
 * Objects larger than a page, in any allocator: whole pages that each begin with the next piece's handle,
 * then a tail. Whole pages waste nothing, so only the tail pays for the allocator's rounding.
 */
export class PieceChains {
  private readonly piece = new Region(PAGE_BYTES);
  private readonly link = new Float64Array(this.piece.buffer, 0, 1);

  constructor(private readonly pool: Pool) {}

  costBytes(sizeBytes: number): number {
    const { pool } = this;
    return linkedPieces(sizeBytes) * pool.costBytes(PAGE_BYTES) + pool.costBytes(tailBytes(sizeBytes));
  }

  /** Stores each piece with `keep`. Returns the first one's handle, or NO_HANDLE with nothing kept. */
  store(source: Address, sizeBytes: number, keep: (source: Address, sizeBytes: number) => Handle): Handle {
    const pieces = linkedPieces(sizeBytes);
    let head = keep(source + pieces * PAYLOAD_BYTES, tailBytes(sizeBytes));
    for (let piece = pieces - 1; piece >= 0 && head !== NO_HANDLE; piece--) {
      const rest = head;
      this.link[0] = rest;
      copyMemory(this.piece.address + LINK_BYTES, source + piece * PAYLOAD_BYTES, PAYLOAD_BYTES);
      head = keep(this.piece.address, PAGE_BYTES);
      if (head === NO_HANDLE) this.free(rest, sizeBytes - (piece + 1) * PAYLOAD_BYTES);
    }
    return head;
  }

  gather(head: Handle, sizeBytes: number, target: Address): void {
    for (let pieces = linkedPieces(sizeBytes); pieces > 0; pieces--, target += PAYLOAD_BYTES) {
      this.pool.read(head, this.piece.address, PAGE_BYTES);
      copyMemory(target, this.piece.address + LINK_BYTES, PAYLOAD_BYTES);
      head = this.link[0];
    }
    this.pool.read(head, target, tailBytes(sizeBytes));
  }

  /** Stops before the first piece that `accept` refuses, without reading it. */
  handles(head: Handle, sizeBytes: number, accept?: (piece: Handle, sizeBytes: number) => boolean): Handle[] {
    const handles: Handle[] = [];
    for (let pieces = linkedPieces(sizeBytes); pieces >= 0; pieces--) {
      if (accept?.(head, pieces > 0 ? PAGE_BYTES : tailBytes(sizeBytes)) === false) break;
      handles.push(head);
      if (pieces > 0) head = this.linkIn(head);
    }
    return handles;
  }

  free(head: Handle, sizeBytes: number): void {
    for (const handle of this.handles(head, sizeBytes)) this.pool.free(handle);
  }

  private linkIn(piece: Handle): Handle {
    const address = this.pool.locate(piece);
    if (address === 0) this.pool.read(piece, this.piece.address, PAGE_BYTES);
    else copyMemory(this.piece.address, address, LINK_BYTES);
    return this.link[0];
  }
}
