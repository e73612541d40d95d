import { type FSWatcher, watch } from 'node:fs';
import { chmod, mkdir } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import type { Logger } from 'pino';
import type { ControlFile } from '../control-file.js';
import { writeAndLog } from '../front.js';
import type { PlainFile } from './plain-file.js';

const MAX_WAITING_WRITES = 1024;

interface PlainDirectoryHooks {
  readonly log: Logger;
  /** Unless it `wasChanged` in place, it was replaced or removed, perhaps by us. */
  readonly onTouched: (file: PlainFile, wasChanged: boolean) => void;
  readonly afterWrite: () => Promise<void>;
}

/** The plain files of one `zramN`, or of `zram-control`, and the writes to them that wait their turn. */
export class PlainDirectory {
  /** False where inotify is missing or used up; the files are then polled. */
  isWatched = true;
  /** Resolves when every write submitted so far has ended. */
  latestWrite: Promise<void> = Promise.resolve();
  private waitingWrites = 0;
  private readonly closing = new AbortController();
  private readonly watchers: FSWatcher[] = [];

  /** `owner` tells a device from an earlier one of the same name. */
  constructor(
    readonly owner: unknown,
    readonly files: readonly PlainFile[],
    private readonly hooks: PlainDirectoryHooks,
  ) {}

  async create(): Promise<void> {
    for (const directory of new Set(this.files.map(({ path }) => dirname(path)))) {
      await mkdir(directory, { mode: 0o700 }).catch((error: NodeJS.ErrnoException) => {
        if (error.code !== 'EEXIST') throw error;
      });
      await chmod(directory, 0o755);
      this.watch(directory);
    }
  }

  /** Each write starts when the one before it has ended, as if the writer had waited. */
  submit(file: ControlFile, value: string): void {
    const { log, afterWrite } = this.hooks;
    const { signal } = this.closing;
    if (this.waitingWrites >= MAX_WAITING_WRITES) {
      return log.warn(`dropped a write to ${file.path}: ${MAX_WAITING_WRITES} others are still waiting`);
    }
    this.waitingWrites++;
    this.latestWrite = this.latestWrite.then(async () => {
      // A refusal is in the log and in last_error; there is nobody else to tell.
      if (!signal.aborted) await writeAndLog(file, value, { signal }, log).catch(() => undefined);
      if (--this.waitingWrites === 0 || file.attribute.longRunning) await afterWrite();
    });
  }

  async close(): Promise<void> {
    this.closing.abort();
    for (const watcher of this.watchers) watcher.close();
    for (const file of this.files) await file.close();
  }

  private watch(directory: string): void {
    const onEvent = (event: string, name: string | null): void => {
      const file = this.files.find(({ path }) => path === join(directory, name ?? ''));
      if (file) this.hooks.onTouched(file, event === 'change');
    };
    const fallBackToPolling = (): void => {
      this.isWatched = false;
    };
    try {
      this.watchers.push(watch(directory, { persistent: false }, onEvent).on('error', fallBackToPolling));
    } catch {
      fallBackToPolling();
    }
  }
}
