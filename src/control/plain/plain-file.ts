import type { BigIntStats } from 'node:fs';
import { type FileHandle, open, rm } from 'node:fs/promises';
import type { ControlFile } from '../control-file.js';
import { draftPathOf } from '../directory.js';

/** Our own versions are dated this far back, so that even a write of the same text changes the date. */
const BACKDATE_MS = 2000;

/** An attribute kept as a regular file. Its directory calls one of these methods at a time. */
export interface PlainFile {
  readonly path: string;
  /** Makes the file, or replaces it in one step if it is out of date. */
  refresh(): Promise<void>;
  /** Whether a process waits in `open` for us. Cheap. */
  isAwaited(): boolean;
  /** Deals with whatever a user has done to the file. */
  inspect(): Promise<void>;
  close(): Promise<void>;
}

/** Differs after any write, truncation or replacement. */
export function signatureOf({ ino, mtimeNs, size }: BigIntStats): string {
  return `${ino} ${mtimeNs} ${size}`;
}

export function currentTextOf(file: ControlFile): string {
  return file.attribute.read ? [...file.read()].join('') : '';
}

/** Writes a file's next version under a hidden name, and gives it still open for writing. */
export async function writeDraft(path: string, text: string, mode: number): Promise<FileHandle> {
  await rm(draftPathOf(path), { force: true });
  const draft = await open(draftPathOf(path), 'wx', 0o600);
  try {
    const date = new Date(Date.now() - BACKDATE_MS);
    await draft.writeFile(text);
    await draft.chmod(mode);
    await draft.utimes(date, date);
    return draft;
  } catch (error) {
    await draft.close();
    throw error;
  }
}
