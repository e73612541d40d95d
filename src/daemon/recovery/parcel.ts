import { closeSync } from 'node:fs';
import type { Flags } from '../../config/given-values.js';
import type { Settings } from '../../config/settings.js';
import { duplicate, messagePair, queuedBytes, receiveMessage, sendMessage } from '../../linux/messages.js';

/** Of all that docs/recovery.md calls the hand-over. A release must take over from every earlier one. */
const HANDOVER_VERSION = 1;

/** What a daemon leaves for its successor, beside the state. */
export interface Note {
  /**
   * A successor reads no configuration, which may have changed or broken, or lie in swap. So a release that adds a
   * setting gets notes that lack it.
   */
  readonly settings: Settings;
  readonly flags: Flags;
  /** Where paths among the flags start. */
  readonly directory?: string;
  readonly recoveries: number;
  readonly reloads: number;
  /** By the wall clock. */
  readonly recoveredAtMs?: number;
  /** The TCP port, if the kernel chose it. */
  readonly port?: number;
  /** Of the file that leads to the listening socket. */
  readonly socketInode?: string;
  readonly isStopping?: boolean;
}

interface Contents {
  readonly version: number;
  readonly note: Note;
  /** Of the descriptors that come with it. */
  readonly names: readonly string[];
}

/** The socket's other end travels in the parcel itself. */
const SENDER = 'sender';

/**
 * A note and named descriptors, as one message that stays in a socket's queue. So whoever holds that one socket
 * keeps them all open, even a shell, and the note lies in the kernel's memory, which is never swapped.
 */
export class Parcel {
  private fds = new Map<string, number>();

  private constructor(
    readonly fd: number,
    private present?: Note,
  ) {}

  static create(note: Note): Parcel {
    const [fd, sender] = messagePair();
    const parcel = new Parcel(fd, note);
    parcel.fds.set(SENDER, sender);
    parcel.send();
    return parcel;
  }

  static open(fd: number): Parcel {
    const parcel = new Parcel(fd);
    parcel.read();
    return parcel;
  }

  get note(): Note {
    return this.present as Note;
  }

  /** Catches up with what the owner has changed. */
  read(): void {
    const message = receiveMessage(this.fd, true);
    if (!message) throw new Error('the previous daemon left nothing to take over');
    const { version, note, names } = JSON.parse(message.text) as Contents;
    if (version !== HANDOVER_VERSION) {
      throw new Error(`the daemon hands over in version ${version}, and this one knows ${HANDOVER_VERSION}`);
    }
    for (const fd of this.fds.values()) closeSync(fd);
    this.fds = new Map(names.map((name, index) => [name, message.fds[index]]));
    this.present = note;
  }

  amend(changes: Partial<Note>): void {
    this.present = { ...this.note, ...changes };
    this.send();
  }

  /** Keeps a copy: `fd` stays the caller's. */
  hold(name: string, fd: number): void {
    const replaced = this.fds.get(name);
    this.fds.set(name, duplicate(fd));
    if (replaced !== undefined) closeSync(replaced);
    this.send();
  }

  drop(name: string): void {
    const fd = this.fds.get(name);
    if (fd === undefined) return;
    this.fds.delete(name);
    closeSync(fd);
    this.send();
  }

  /** A new copy, which is the caller's to close. */
  find(name: string): number | undefined {
    const fd = this.fds.get(name);
    return fd === undefined ? undefined : duplicate(fd);
  }

  /** Leaves nothing in it, whoever else holds it. */
  discard(): void {
    for (const fd of this.fds.values()) closeSync(fd);
    this.fds.clear();
    this.shrinkTo(0);
  }

  /** The new message goes in before the old one comes out, so that a crash always leaves one. */
  private send(): void {
    const sender = this.fds.get(SENDER);
    if (sender === undefined) return;
    const contents: Contents = { version: HANDOVER_VERSION, note: this.note, names: [...this.fds.keys()] };
    const text = JSON.stringify(contents);
    sendMessage(sender, text, [...this.fds.values()]);
    this.shrinkTo(Buffer.byteLength(text));
  }

  private shrinkTo(sizeBytes: number): void {
    while (queuedBytes(this.fd) > sizeBytes) {
      for (const fd of receiveMessage(this.fd)?.fds ?? []) closeSync(fd);
    }
  }
}
