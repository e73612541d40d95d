import { setImmediate as nextTurn } from 'node:timers/promises';
import { errnoCodeOf, messageOf } from '../../linux/errno.js';
import { onNotice } from '../../linux/fd-notices.js';
import { REGISTRY_DIRECTORY } from '../attributes/table.js';
import { markAsOurs, removePlainFiles } from '../directory.js';
import type { DirectoryFront, FrontOptions } from '../front.js';
import { PlainTree } from './plain-tree.js';

const REFRESH_INTERVAL_MS = 500;
/** With many devices the interval grows, so that refreshing stays cheap. */
const REFRESH_INTERVAL_PER_DEVICE_MS = 50;
/** Closing a file gives no signal, so after a writer is let in we look often, for a while. */
const WRITER_POLL_MS = 2;
const WRITER_POLL_SPAN_MS = 250;

/** Keeps the control directory as plain files, where FUSE cannot be mounted. It runs the tree's work, one task at a time. */
class PlainFront implements DirectoryFront {
  readonly mode = 'files';
  private readonly tree: PlainTree;
  private latestTask: Promise<void> = Promise.resolve();
  private latestComplaint = '';
  private isWakeQueued = false;
  private closed = false;
  private refreshTimer: NodeJS.Timeout | undefined;
  private writerTimer: NodeJS.Timeout | undefined;
  private readonly stopNotices = onNotice(() => this.wake());

  constructor(private readonly options: FrontOptions) {
    this.tree = new PlainTree(options, {
      wake: () => this.wake(),
      catchUp: (name) => this.catchUp(name),
      refresh: (name) => this.refresh(name),
    });
  }

  async start(): Promise<void> {
    const started = markAsOurs(this.options.directory).then(() => this.tree.followRegistry());
    this.latestTask = started.catch(() => undefined);
    await started;
    this.refreshLater();
  }

  async catchUp(name: string): Promise<void> {
    // The kernel's reports of earlier writes are waiting in the event loop.
    await nextTurn();
    await this.run(() => this.takeWrites());
    await this.tree.directories.get(REGISTRY_DIRECTORY)?.latestWrite;
    await this.tree.directories.get(name)?.latestWrite;
  }

  refresh(name: string): Promise<void> {
    return this.run(async () => {
      await this.tree.followRegistry();
      await this.tree.refresh(name);
    });
  }

  async close(): Promise<void> {
    this.closed = true;
    this.stopNotices();
    clearTimeout(this.refreshTimer);
    await this.latestTask;
    clearTimeout(this.writerTimer);
    await this.tree.close();
    await removePlainFiles(this.options.directory);
  }

  private wake(): void {
    if (this.isWakeQueued) return;
    this.isWakeQueued = true;
    void this.run(() => {
      this.isWakeQueued = false;
      return this.takeWrites();
    });
  }

  private async takeWrites(): Promise<void> {
    await this.tree.takeWrites();
    clearTimeout(this.writerTimer);
    if (!this.tree.intake.expectsWrite(WRITER_POLL_SPAN_MS)) return;
    this.writerTimer = setTimeout(() => this.wake(), WRITER_POLL_MS).unref();
  }

  private refreshLater(): void {
    if (this.closed) return;
    const delayMs = Math.max(
      REFRESH_INTERVAL_MS,
      this.tree.directories.size * REFRESH_INTERVAL_PER_DEVICE_MS,
    );
    this.refreshTimer = setTimeout(() => void this.refreshAll(), delayMs).unref();
  }

  private async refreshAll(): Promise<void> {
    this.wake();
    for (const name of [...this.tree.directories.keys()]) await this.refresh(name);
    this.refreshLater();
  }

  /** Never rejects. */
  private run(task: () => Promise<void>): Promise<void> {
    this.latestTask = this.latestTask
      .then(() => (this.closed ? undefined : task()))
      .catch((error: unknown) => this.complain(error));
    return this.latestTask;
  }

  private complain(error: unknown): void {
    const code = errnoCodeOf(error);
    // A device was removed under a task; the next refresh takes its directory away.
    if (code === 'ENODEV') return;
    if (code === 'ENOENT') return this.options.onLost('a part of it was deleted');
    const complaint = code ?? messageOf(error);
    if (complaint === this.latestComplaint) return;
    this.latestComplaint = complaint;
    this.options.log.warn(`cannot keep the control files up to date: ${messageOf(error)}`);
  }
}

export async function startPlainFront(options: FrontOptions): Promise<DirectoryFront> {
  const front = new PlainFront(options);
  try {
    await front.start();
  } catch (error) {
    await front.close();
    throw error;
  }
  return front;
}
