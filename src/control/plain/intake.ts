import type { ControlFile } from '../control-file.js';
import type { Version } from './version.js';

/** A writer may have found a file just before it was replaced, and be slow to go on. */
const GRACE_MS = 10_000;
const MAX_VERSIONS = 512;

interface Written {
  readonly file: ControlFile;
  readonly values: readonly string[];
  readonly writtenAtNs: bigint;
}

/** The replaced versions of writable files, from which it takes users' values in the order of their writing. */
export class Intake {
  /** With the time of each one's latest sign of life, oldest first. */
  private readonly versions = new Map<Version, number>();
  private readonly gathered: Written[] = [];
  private awaited: Version[] = [];
  private readonly changeOrder = new Map<string, number>();
  private changes = 0;

  /** Files' dates are coarse. Between equal ones, the order in which the kernel reported the changes holds. */
  noteChange(path: string): void {
    this.changeOrder.set(path, ++this.changes);
  }

  follow(version: Version): void {
    this.versions.delete(version);
    this.versions.set(version, performance.now());
  }

  /** Whether a writer was let in a moment ago, and has yet to finish. */
  expectsWrite(withinMs: number): boolean {
    const sinceMs = performance.now() - withinMs;
    return [...this.versions].some(([version, activeAtMs]) => version.isInUse && activeAtMs > sinceMs);
  }

  /** Reads what has been written. It may be called several times before `deliver`. */
  async gather(): Promise<void> {
    // Whoever waits now has finished any earlier write, so all of those are gathered before they are let in.
    this.awaited = [...this.versions.keys()].filter((version) => version.isAwaited());
    for (const version of [...this.versions.keys()]) {
      const values = await version.takeValues();
      if (values.length === 0) continue;
      this.gathered.push({ file: version.file, values, writtenAtNs: version.modifiedAtNs });
      this.follow(version);
    }
  }

  /** Hands on the gathered values, oldest first, and lets the waiting writers in. */
  async deliver(submit: (file: ControlFile, value: string) => void): Promise<void> {
    const rank = ({ file }: Written): number => this.changeOrder.get(file.path) ?? 0;
    const inOrder = this.gathered
      .splice(0)
      .sort((left, right) => Number(left.writtenAtNs - right.writtenAtNs) || rank(left) - rank(right));
    for (const { file, values } of inOrder) for (const value of values) submit(file, value);
    for (const version of this.awaited.splice(0)) {
      version.admitWriter();
      this.follow(version);
    }
    await this.forgetOld();
  }

  async close(): Promise<void> {
    for (const version of this.versions.keys()) await version.close();
    this.versions.clear();
  }

  private async forgetOld(): Promise<void> {
    for (const [version, activeAtMs] of this.versions) {
      const isOld = performance.now() - activeAtMs > GRACE_MS;
      const isCrowded = this.versions.size > MAX_VERSIONS;
      if (!isCrowded && (!isOld || version.isInUse || version.isAwaited())) continue;
      this.versions.delete(version);
      await version.close();
    }
  }
}
