import type { FileHandle } from 'node:fs/promises';
import { join, relative } from 'node:path';
import { messageOf } from '../../linux/errno.js';
import { type ControlFile, listDirectories, listFiles } from '../control-file.js';
import { removePlainDirectory } from '../directory.js';
import type { FrontOptions } from '../front.js';
import { Intake } from './intake.js';
import { PlainDirectory } from './plain-directory.js';
import type { PlainFile } from './plain-file.js';
import { OnDemandFile, ReadOnlyFile } from './read-only-files.js';
import { WritableFile } from './writable-file.js';

const MAX_GATHERING_ROUNDS = 8;

/** What the tree asks of whoever schedules its work. */
interface PlainTreeHooks {
  readonly wake: () => void;
  readonly catchUp: (name: string) => Promise<void>;
  readonly refresh: (name: string) => Promise<void>;
}

/** The whole control directory as plain files. Its asynchronous methods must not overlap. */
export class PlainTree {
  readonly intake = new Intake();
  readonly directories = new Map<string, PlainDirectory>();
  private readonly touched = new Set<PlainFile>();

  constructor(
    private readonly options: FrontOptions,
    private readonly hooks: PlainTreeHooks,
  ) {}

  /** Finds what users have written, and queues it. */
  async takeWrites(): Promise<void> {
    for (const { files, isWatched } of this.directories.values()) {
      for (const file of files) if (!isWatched || file.isAwaited()) this.touched.add(file);
    }
    try {
      // A write that was found may have come after one to another file, which is reported only now.
      for (let round = 0; round === 0 || (this.touched.size > 0 && round < MAX_GATHERING_ROUNDS); round++) {
        await this.inspectTouched().finally(() => this.intake.gather());
      }
    } finally {
      await this.intake.deliver((file, value) => this.submit(file, value));
    }
  }

  /** Adds and removes directories to match the devices. */
  async followRegistry(): Promise<void> {
    const { registry, directory } = this.options;
    for (const [name, plain] of this.directories) {
      if (plain.owner === registry.find(name)) continue;
      this.directories.delete(name);
      await plain.close();
      for (const file of plain.files) this.touched.delete(file);
      await removePlainDirectory(directory, name);
    }
    for (const name of listDirectories(registry)) if (!this.directories.has(name)) await this.add(name);
  }

  async refresh(name: string): Promise<void> {
    for (const file of this.directories.get(name)?.files ?? []) await file.refresh();
  }

  async close(): Promise<void> {
    for (const plain of this.directories.values()) await plain.close();
    await this.intake.close();
  }

  private async inspectTouched(): Promise<void> {
    for (const file of [...this.touched]) {
      this.touched.delete(file);
      await file.inspect();
    }
  }

  private async add(name: string): Promise<void> {
    const { registry, log } = this.options;
    const files = listFiles(registry, name)?.map((file) => this.keepAsPlainFile(name, file));
    if (!files) return;
    const plain = new PlainDirectory(registry.find(name), files, {
      log,
      afterWrite: () => this.hooks.refresh(name),
      onTouched: (file, wasChanged) => {
        if (wasChanged) this.intake.noteChange(relative(this.options.directory, file.path));
        this.touched.add(file);
        this.hooks.wake();
      },
    });
    this.directories.set(name, plain);
    await plain.create();
    await this.refresh(name);
  }

  private keepAsPlainFile(name: string, file: ControlFile): PlainFile {
    const path = join(this.options.directory, file.path);
    if (file.attribute.write) return new WritableFile(path, file, this.intake);
    if (file.attribute.onDemand) return new OnDemandFile(path, file, (copy) => this.answer(name, file, copy));
    return new ReadOnlyFile(path, file, () => this.submit(file, ''));
  }

  private submit(file: ControlFile, value: string): void {
    this.directories.get(file.path.split('/')[0])?.submit(file, value);
  }

  private async answer(name: string, file: ControlFile, copy: FileHandle): Promise<void> {
    try {
      await this.hooks.catchUp(name);
      for (const piece of file.read()) await copy.writeFile(piece);
      // hot_add's reader expects to find the new device's directory.
      await this.hooks.refresh(name);
    } catch (error) {
      this.options.log.warn(`cannot read ${file.path}: ${messageOf(error)}`);
    }
  }
}
