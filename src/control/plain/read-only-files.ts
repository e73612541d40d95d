import { type FileHandle, rename, rm } from 'node:fs/promises';
import { releaseLease, takeLease, whoAwaitsLease } from '../../linux/fd-notices.js';
import { lstatIfAny } from '../../linux/files.js';
import type { ControlFile } from '../control-file.js';
import { draftPathOf } from '../directory.js';
import { modeOf } from '../public-view.js';
import { currentTextOf, type PlainFile, signatureOf, writeDraft } from './plain-file.js';

/** A read-only attribute. */
export class ReadOnlyFile implements PlainFile {
  private text: string | undefined;
  private signature = '';

  /** Root can write to it despite its mode; `onWritten` lets that be refused like any other write. */
  constructor(
    readonly path: string,
    private readonly file: ControlFile,
    private readonly onWritten: () => void,
  ) {}

  async refresh(): Promise<void> {
    const text = currentTextOf(this.file);
    if (text === this.text) return;
    const draft = await writeDraft(this.path, text, modeOf(this.file.attribute));
    const status = await draft.stat({ bigint: true }).finally(() => draft.close());
    await rename(draftPathOf(this.path), this.path);
    this.signature = signatureOf(status);
    this.text = text;
  }

  isAwaited(): boolean {
    return false;
  }

  async inspect(): Promise<void> {
    const status = await lstatIfAny(this.path);
    if (this.text === undefined || (status && signatureOf(status) === this.signature)) return;
    this.text = undefined;
    if (status) this.onWritten();
  }

  close(): Promise<void> {
    return Promise.resolve();
  }
}

/** Writes the text into a copy that a reader waits for. It never rejects. */
type Answer = (copy: FileHandle) => Promise<void>;

/**
 * An attribute that is read only on demand: an empty file under a lease. A reader waits in `open` while its copy is
 * filled, and the next one finds a new file. Where there are no leases the file is left out, since it could only lie.
 */
export class OnDemandFile implements PlainFile {
  private handle: FileHandle | undefined;
  private hasLeases = true;

  constructor(
    readonly path: string,
    private readonly file: ControlFile,
    private readonly answer: Answer,
  ) {}

  async refresh(): Promise<void> {
    if (this.handle || !this.hasLeases) return;
    const draft = await writeDraft(this.path, '', modeOf(this.file.attribute));
    try {
      const outcome = takeLease(draft.fd, 'write');
      this.hasLeases = outcome !== 'unsupported';
      if (outcome !== 'taken') return await rm(draftPathOf(this.path));
      await rename(draftPathOf(this.path), this.path);
      this.handle = draft;
    } finally {
      if (!this.handle) await draft.close();
    }
  }

  isAwaited(): boolean {
    return this.handle !== undefined && whoAwaitsLease(this.handle.fd, 'write') !== undefined;
  }

  async inspect(): Promise<void> {
    const copy = this.handle;
    if (!copy) return;
    const visitor = whoAwaitsLease(copy.fd, 'write');
    if (!visitor) return (await lstatIfAny(this.path)) ? undefined : this.close();
    this.handle = undefined;
    try {
      // Should no new file be made, the next reader must still not get this one's answer.
      await this.refresh().finally(() => (this.handle ? undefined : rm(this.path, { force: true })));
    } finally {
      void this.serve(copy, visitor);
    }
  }

  async close(): Promise<void> {
    const { handle } = this;
    this.handle = undefined;
    await handle?.close();
  }

  private async serve(copy: FileHandle, visitor: 'reader' | 'writer'): Promise<void> {
    if (visitor === 'reader') await this.answer(copy);
    releaseLease(copy.fd);
    await copy.close().catch(() => undefined);
  }
}
