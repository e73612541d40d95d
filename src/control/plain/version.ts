import { constants } from 'node:fs';
import { type FileHandle, open } from 'node:fs/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import { releaseLease, takeLease, whoAwaitsLease } from '../../linux/fd-notices.js';
import { type ControlFile, MAX_VALUE_BYTES } from '../control-file.js';
import { signatureOf } from './plain-file.js';

const MAX_TEXT_BYTES = 4 * MAX_VALUE_BYTES;
/** How long a writer that may still have the file open gets to finish its `write`. */
const QUIET_MS = 20;

/**
 * One inode of a writable attribute. It stays open after another has taken its name, so that what a writer puts in it
 * is never lost. Its lease holds a writer in `open` until that has happened, which gives each writer an inode of its own.
 */
export class Version {
  /** When it was last written, as of the latest look. */
  modifiedAtNs = 0n;
  private lease: 'taken' | 'busy' | 'unsupported' = 'busy';

  private constructor(
    readonly file: ControlFile,
    readonly inode: bigint,
    private readonly handle: FileHandle,
    private knownText: string,
    private knownSignature: string,
  ) {}

  /** `ownText` is what we put in it. Without that, the file is a user's, and all of it is news. */
  static async open(path: string, file: ControlFile, ownText?: string): Promise<Version> {
    const handle = await open(path, constants.O_RDONLY | constants.O_NOFOLLOW | constants.O_NONBLOCK);
    const status = await handle.stat({ bigint: true });
    const signature = ownText === undefined ? '' : signatureOf(status);
    const version = new Version(file, status.ino, handle, ownText ?? '', signature);
    if (ownText !== undefined) version.lease = takeLease(handle.fd, 'read');
    return version;
  }

  /** Whether a writer is known to have it open. */
  get isInUse(): boolean {
    return this.lease === 'busy';
  }

  isAwaited(): boolean {
    return this.lease === 'taken' && whoAwaitsLease(this.handle.fd, 'read') !== undefined;
  }

  async isChanged(): Promise<boolean> {
    return (await this.look()) !== this.knownSignature;
  }

  admitWriter(): void {
    if (!this.isAwaited()) return;
    releaseLease(this.handle.fd);
    this.lease = 'busy';
  }

  /** The lines written since the last call. Each is one value. */
  async takeValues(): Promise<string[]> {
    // Nobody can have written under a lease that was there at the last look.
    if (this.lease === 'taken') return [];
    this.lease = takeLease(this.handle.fd, 'read');
    if (!(await this.isChanged())) return [];
    if (this.lease !== 'taken') await sleep(QUIET_MS);
    const signature = await this.look();
    const { buffer, bytesRead } = await this.handle.read(Buffer.alloc(MAX_TEXT_BYTES), 0, MAX_TEXT_BYTES, 0);
    if (this.lease !== 'taken' && (await this.look()) !== signature) return [];
    const text = buffer.toString('utf8', 0, bytesRead);
    const wasAppended = text.length > this.knownText.length && text.startsWith(this.knownText);
    const news = wasAppended ? text.slice(this.knownText.length) : text;
    this.knownText = text;
    this.knownSignature = signature;
    // A flood stays in one piece, to be refused as too long.
    if (bytesRead === MAX_TEXT_BYTES) return [text];
    return news === '' ? [] : news.replace(/(?<=[^\r\n])[\r\n]+$|\n$/, '').split('\n');
  }

  chmod(mode: number): Promise<void> {
    return this.handle.chmod(mode);
  }

  close(): Promise<void> {
    return this.handle.close();
  }

  private async look(): Promise<string> {
    const status = await this.handle.stat({ bigint: true });
    this.modifiedAtNs = status.mtimeNs;
    return signatureOf(status);
  }
}
