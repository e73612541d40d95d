import { write } from 'node:fs';
import { errnoCodeOf } from '../../linux/errno.js';

export const MAX_BACKLOG_BYTES = 64 * 1024;
const MAX_LINE_BYTES = 8 * 1024;
const RETRY_MS = 100;

/**
 * Writes lines to a descriptor without ever waiting for it. Node's own streams write to pipes, terminals and
 * files on the calling thread, where one stuck reader would stop the host's swap. Here a single write at a
 * time waits on a pool thread, and lines that find the backlog full are counted and dropped.
 */
export class LogSink {
  private readonly backlog = Buffer.alloc(MAX_BACKLOG_BYTES);
  private backlogBytes = 0;
  private droppedLines = 0;
  private onEmpty: (() => void) | undefined;

  /** `onDropped` is told how many lines were lost, once the reader has caught up. */
  constructor(
    private readonly fd: number,
    private readonly onDropped: (lines: number) => void = () => {},
  ) {}

  write(line: string): void {
    const text =
      Buffer.byteLength(line) > MAX_LINE_BYTES ? `${line.slice(0, MAX_LINE_BYTES / 4)}...\n` : line;
    if (this.backlogBytes + Buffer.byteLength(text) > MAX_BACKLOG_BYTES) {
      this.droppedLines++;
      return;
    }
    const wasIdle = this.backlogBytes === 0;
    this.backlogBytes += this.backlog.write(text, this.backlogBytes);
    if (wasIdle) this.writeBacklog();
  }

  /** True once everything is written, or false if the reader did not take it in time. */
  flush(timeoutMs: number): Promise<boolean> {
    if (this.backlogBytes === 0) return Promise.resolve(true);
    return new Promise((resolve) => {
      const timer = setTimeout(() => resolve(false), timeoutMs);
      this.onEmpty = () => {
        clearTimeout(timer);
        resolve(true);
      };
    });
  }

  private writeBacklog(): void {
    const offeredBytes = this.backlogBytes;
    write(this.fd, this.backlog, 0, offeredBytes, null, (error, writtenBytes) => {
      if (errnoCodeOf(error) === 'EAGAIN') {
        setTimeout(() => this.writeBacklog(), RETRY_MS).unref();
      } else if (error) {
        // A closed pipe or a full disk. Later lines try again, and the first to get through reports the loss.
        for (const byte of this.backlog.subarray(0, offeredBytes)) if (byte === 0x0a) this.droppedLines++;
        this.advance(offeredBytes);
      } else {
        this.advance(writtenBytes);
        if (this.backlogBytes === 0) this.reportDropped();
      }
    });
  }

  private advance(doneBytes: number): void {
    this.backlog.copyWithin(0, doneBytes, this.backlogBytes);
    this.backlogBytes -= doneBytes;
    if (this.backlogBytes > 0) this.writeBacklog();
    else this.onEmpty?.();
  }

  private reportDropped(): void {
    const lines = this.droppedLines;
    this.droppedLines = 0;
    if (lines > 0) this.onDropped(lines);
  }
}
