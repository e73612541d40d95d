import { rename } from 'node:fs/promises';
import { lstatIfAny } from '../../linux/files.js';
import type { ControlFile } from '../control-file.js';
import { draftPathOf } from '../directory.js';
import { modeOf } from '../public-view.js';
import { type Intake, Version } from './intake.js';
import { currentTextOf, type PlainFile, writeDraft } from './plain-file.js';

/** A writable attribute. No version is changed in place or dropped: each goes to the intake when it is replaced. */
export class WritableFile implements PlainFile {
  private current: Version | undefined;
  private text = '';

  constructor(
    readonly path: string,
    private readonly file: ControlFile,
    private readonly intake: Intake,
  ) {}

  async refresh(): Promise<void> {
    if (!this.current || currentTextOf(this.file) !== this.text) await this.replace();
  }

  isAwaited(): boolean {
    return this.current?.isAwaited() ?? false;
  }

  async inspect(): Promise<void> {
    const status = await lstatIfAny(this.path);
    if (!status) return this.retire();
    const { current } = this;
    if (status.ino !== current?.inode || current.isAwaited() || (await current.isChanged()))
      await this.replace();
  }

  async close(): Promise<void> {
    await this.current?.close();
    this.current = undefined;
  }

  private retire(): void {
    if (this.current) this.intake.follow(this.current);
    this.current = undefined;
  }

  private async replace(): Promise<void> {
    const text = currentTextOf(this.file);
    const draftPath = draftPathOf(this.path);
    await (await writeDraft(this.path, text, 0o600)).close();
    const next = await Version.open(draftPath, this.file, text);
    try {
      await next.chmod(modeOf(this.file.attribute));
      await this.adoptReplacement();
      await rename(draftPath, this.path);
    } catch (error) {
      await next.close();
      throw error;
    }
    this.retire();
    this.current = next;
    this.text = text;
  }

  /** Editors and `mv` put a new file in the place of ours. */
  private async adoptReplacement(): Promise<void> {
    const status = await lstatIfAny(this.path);
    if (!status?.isFile() || status.ino === this.current?.inode) return;
    const replacement = await Version.open(this.path, this.file).catch(() => undefined);
    if (replacement) this.intake.follow(replacement);
  }
}
