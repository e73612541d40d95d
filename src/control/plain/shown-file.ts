import { rename } from 'node:fs/promises';
import { modeOf } from '../attributes/attribute.js';
import type { ControlFile } from '../control-file.js';
import { draftPathOf } from '../directory.js';
import { currentTextOf, type PlainFile, signatureOf, statIfPresent, writeDraft } from './plain-file.js';

/** A read-only attribute. */
export class ShownFile implements PlainFile {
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
    const status = await statIfPresent(this.path);
    if (this.text === undefined || (status && signatureOf(status) === this.signature)) return;
    this.text = undefined;
    if (status) this.onWritten();
  }

  close(): Promise<void> {
    return Promise.resolve();
  }
}
