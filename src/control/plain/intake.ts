import type { ControlFile } from '../control-file.js';
import type { Version } from './version.js';

/** A writer may have found a file just before it was replaced, and be slow to go on. */
const GRACE_MS = 10_000;
const MAX_VERSIONS = 512;

/** The replaced versions of writable files, from which it takes users' values in the order of their writing. */
export class Intake {
  /** With the time of each one's latest sign of life, oldest first. */
  private readonly versions = new Map<Version, number>();

  follow(version: Version): void {
    this.versions.delete(version);
    this.versions.set(version, performance.now());
  }

  /** Whether a writer was let in a moment ago, and has yet to finish. */
  expectsWrite(withinMs: number): boolean {
    const sinceMs = performance.now() - withinMs;
    return [...this.versions].some(([version, activeAtMs]) => version.isInUse && activeAtMs > sinceMs);
  }

  async collect(submit: (file: ControlFile, value: string) => void): Promise<void> {
    // Whoever waits now has finished any earlier write, so all of those are taken before they are let in.
    const awaited = [...this.versions.keys()].filter((version) => version.isAwaited());
    const written: { version: Version; values: string[] }[] = [];
    for (const version of [...this.versions.keys()]) {
      const values = await version.takeValues();
      if (values.length > 0) written.push({ version, values });
    }
    // Dates are coarse. Between equal ones, the order in which the files were noticed holds.
    written.sort((left, right) => Number(left.version.modifiedAtNs - right.version.modifiedAtNs));
    for (const { version, values } of written) {
      for (const value of values) submit(version.file, value);
      this.follow(version);
    }
    for (const version of awaited) {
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
