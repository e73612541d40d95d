import { setImmediate as nextTurn } from 'node:timers/promises';
import type { ControlFile } from '../control-file.js';

/** What one `open` reads: a single snapshot, however many calls it takes, of which a bounded window is held. */
export class OpenFile {
  private pieces: Iterator<string> | undefined;
  private window = Buffer.alloc(0);
  private windowOffset = 0;
  private wasRead = false;
  private latestRead: Promise<unknown> = Promise.resolve();

  constructor(readonly file: ControlFile) {}

  /** The length of the snapshot, which this may take. Undefined for a text that is made only as it is read. */
  sizeBytes(): number | undefined {
    const { read, onDemand } = this.file.attribute;
    if (!read || onDemand) return undefined;
    if (!this.pieces) this.restart();
    return this.window.length;
  }

  /** It gives less than was asked for only at the end, since the page cache takes a short read for that. */
  read(offset: number, sizeBytes: number): Promise<Buffer> {
    const result = this.latestRead.then(() => this.readInTurn(offset, sizeBytes));
    this.latestRead = result.then(
      () => undefined,
      () => undefined,
    );
    return result;
  }

  private restart(): void {
    const pieces = this.file.read();
    const whole = !this.file.attribute.onDemand;
    this.window = Buffer.from(whole ? [...pieces].join('') : '');
    this.pieces = (whole ? [] : pieces)[Symbol.iterator]();
    this.windowOffset = 0;
  }

  private async readInTurn(offset: number, sizeBytes: number): Promise<Buffer> {
    // As in sysfs, going back to the start takes a new snapshot; but hot_add must not add a second device.
    const wantsFresh = offset === 0 && this.wasRead && !this.file.attribute.onDemand;
    if (!this.pieces || wantsFresh || offset < this.windowOffset) this.restart();
    this.wasRead = true;
    for (let made = 0; offset + sizeBytes > this.windowOffset + this.window.length; made++) {
      if (made > 0) await nextTurn();
      const piece = this.pieces!.next();
      if (piece.done) break;
      // All from `offset` on stays, since a shell's `read` seeks back to the end of its line.
      const passedBytes = Math.min(offset - this.windowOffset, this.window.length);
      this.window = Buffer.concat([this.window.subarray(passedBytes), Buffer.from(piece.value)]);
      this.windowOffset += passedBytes;
    }
    return this.window.subarray(offset - this.windowOffset, offset - this.windowOffset + sizeBytes);
  }
}
