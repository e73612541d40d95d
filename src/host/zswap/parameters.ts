import { constants, readFile, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { messageOf } from '../../linux/errno.js';
import {
  addRunLink,
  readRunLink,
  readSaved,
  removeRunLink,
  type SavedSetting,
  saveSetting,
} from '../saved-settings.js';

export const PARAMETERS_FOLDER = '/sys/module/zswap/parameters';

/** In the order in which they are put back. */
const NAMES = [
  'enabled',
  'max_pool_percent',
  'accept_threshold_percent',
  'shrinker_enabled',
  'zpool',
  'compressor',
] as const;
export type ParameterName = (typeof NAMES)[number];

const OWNER_LINK = 'zswap';
const WRITE_EXISTING = constants.O_WRONLY | constants.O_TRUNC;

/** `zswap-writeback.pl` changes two of them for a moment, and may have been killed in it. */
function isOursNow(name: ParameterName, present: string | undefined, saved?: SavedSetting): boolean {
  if (name === 'accept_threshold_percent') return true;
  if (name === 'max_pool_percent' && Number(present) <= 1) return true;
  return saved?.ours === present;
}

/**
 * zswap's parameters, which are one set for the whole host, and the links by which any process can put them back.
 * They are never read or written on the calling thread: whoever changes one holds a lock while it waits for memory.
 */
export class ZswapParameters {
  constructor(private readonly root = '/') {}

  /** The socket of the daemon that manages zswap. */
  readOwner(): Promise<string | undefined> {
    return readRunLink(OWNER_LINK, this.root);
  }

  /** False if another daemon came first. `formerOwner` is one that has gone. */
  async claim(socketPath: string, formerOwner?: string): Promise<boolean> {
    if (formerOwner !== undefined && (await this.readOwner()) === formerOwner)
      await removeRunLink(OWNER_LINK, this.root);
    return (await addRunLink(OWNER_LINK, socketPath, this.root)) || (await this.readOwner()) === socketPath;
  }

  /** Undefined if this kernel has no such parameter. */
  read(name: ParameterName): Promise<string | undefined> {
    return readFile(this.pathOf(name), 'utf8').then(
      (text) => text.trimEnd(),
      () => undefined,
    );
  }

  /** Leaves one alone that someone else has set since we did, unless it is to `insist`. Resolves to the value in effect. */
  async set(name: ParameterName, value: string, insist = false): Promise<string | undefined> {
    const present = await this.read(name);
    if (present === undefined) return undefined;
    const saved = await readSaved(`zswap-${name}`, this.root);
    const isOurs = isOursNow(name, present, saved);
    if (saved && (present === value || !(isOurs || insist))) return present;
    // First, so that a crash in between leaves nothing changed unsaved.
    const own = saved && isOurs ? saved.own : present;
    await saveSetting(`zswap-${name}`, { own, ours: value }, this.root);
    try {
      if (present !== value) await this.write(name, value);
    } catch (error) {
      await saveSetting(`zswap-${name}`, { own, ours: present }, this.root);
      throw error;
    }
    return value;
  }

  /** Puts back each that nobody else has set since, and gives zswap up. Safe to repeat. */
  async release(): Promise<void> {
    for (const name of NAMES) {
      const saved = await readSaved(`zswap-${name}`, this.root);
      if (saved === undefined) continue;
      const present = await this.read(name);
      if (present !== saved.own && isOursNow(name, present, saved)) await this.write(name, saved.own);
      await removeRunLink(`zswap-${name}`, this.root);
    }
    await removeRunLink(OWNER_LINK, this.root);
  }

  private async write(name: ParameterName, value: string): Promise<void> {
    try {
      await writeFile(this.pathOf(name), `${value}\n`, { flag: WRITE_EXISTING });
    } catch (error) {
      throw new Error(`cannot set zswap's ${name} to ${value}: ${messageOf(error)}`, { cause: error });
    }
  }

  private pathOf(name: ParameterName): string {
    return join(this.root, PARAMETERS_FOLDER, name);
  }
}
