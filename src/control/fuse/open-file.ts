import { setImmediate as nextTurn } from 'node:timers/promises';
import type { ControlFile } from '../control-file.js';

/** What one `open` reads: a single snapshot, however many calls it takes, of which a bounded window is held. */
export class OpenFile {
  private pieces: Iterator<string> | undefined;
  private window = Buffer.alloc(0);
  private windowOffset = 0;
  private latestRead: Promise<unknown> = Promise.resolve();

  constructor(readonly file: ControlFile) {}

  /** It may give less than was asked for, and gives nothing only at the end. */
  read(offset: number, sizeBytes: number): Promise<Buffer> {
    const result = this.latestRead.then(() => this.readInTurn(offset, sizeBytes));
    this.latestRead = result.catch(() => undefined);
    return result;
  }

  private async readInTurn(offset: number, sizeBytes: number): Promise<Buffer> {
    // As in sysfs, going back to the start takes a new snapshot; but hot_add must not add a second device.
    const wantsFresh = offset === 0 && !this.file.attribute.onDemand;
    if (!this.pieces || wantsFresh || offset < this.windowOffset) {
      this.pieces = this.file.read()[Symbol.iterator]();
      this.window = Buffer.alloc(0);
      this.windowOffset = 0;
    }
    for (let made = 0; offset >= this.windowOffset + this.window.length; made++) {
      if (made > 0) await nextTurn();
      const piece = this.pieces.next();
      if (piece.done) break;
      this.windowOffset += this.window.length;
      this.window = Buffer.from(piece.value);
    }
    return this.window.subarray(offset - this.windowOffset, offset - this.windowOffset + sizeBytes);
  }
}
