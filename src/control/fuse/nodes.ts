import { constants } from 'node:fs';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { ErrnoError } from '../../linux/errno.js';
import { type DirectoryEntry, type NodeStatus, ROOT_NODE } from '../../linux/fuse-protocol.js';
import { type ControlFile, listDirectories, listFiles } from '../control-file.js';
import type { DeviceRegistry } from '../device-registry.js';
import { modeOf } from '../public-view.js';

const ROOT_INODE = Number(ROOT_NODE);
const INODE_BITS = 20n;

export interface Node extends NodeStatus {
  /** Within the control directory; empty for the root. */
  readonly path: string;
  /** Undefined for a directory. */
  readonly file?: ControlFile;
}

/** Gives the control tree the numbers that FUSE knows files by. A path keeps its inode, and the paths are few. */
export class Nodes {
  private readonly paths: string[] = [];
  private readonly inodes = new Map<string, number>();
  private readonly modifiedAtSeconds = Math.floor(Date.now() / 1000);
  private lookups = 0n;

  constructor(
    private readonly registry: DeviceRegistry,
    private readonly rootMode: number,
  ) {
    this.inodeOf('');
  }

  get(nodeId: bigint): Node {
    return this.at(this.paths[Number(BigInt.asUintN(Number(INODE_BITS), nodeId)) - ROOT_INODE]);
  }

  child(parent: Node, name: string): Node {
    return this.at(parent.path ? `${parent.path}/${name}` : name);
  }

  /**
   * A file gets a new identity at each lookup, and so at each open. The kernel keeps a lock and a page cache for each:
   * a second writer would wait, unkillable, behind a long write, and `sendfile` would get another reader's text.
   */
  idOf({ inode, file }: Node): bigint {
    return BigInt(inode) | (file ? ++this.lookups << INODE_BITS : 0n);
  }

  list(directory: Node): DirectoryEntry[] {
    const parent = this.at(directory.path.split('/').slice(0, -1).join('/'));
    const entries = new Map([
      ['.', directory],
      ['..', parent],
    ]);
    if (directory.path === '') {
      for (const name of listDirectories(this.registry)) entries.set(name, this.node(name));
    }
    for (const file of this.filesNear(directory.path)) {
      if (!file.path.startsWith(`${directory.path}/`)) continue;
      const [name, ...deeper] = file.path.slice(directory.path.length + 1).split('/');
      entries.set(name, this.node(`${directory.path}/${name}`, deeper.length > 0 ? undefined : file));
    }
    return [...entries].map(([name, status]) => ({ name, status }));
  }

  private at(path: string): Node {
    if (path === '') return this.node(path);
    const files = this.filesNear(path);
    const file = files.find((candidate) => candidate.path === path);
    if (file || files.some((candidate) => candidate.path.startsWith(`${path}/`)))
      return this.node(path, file);
    throw new ErrnoError('ENOENT', `there is no ${path}`);
  }

  private filesNear(path: string): ControlFile[] {
    return listFiles(this.registry, path.split('/')[0]) ?? [];
  }

  private node(path: string, file?: ControlFile): Node {
    const directoryMode = constants.S_IFDIR | (path === '' ? this.rootMode : 0o755);
    const mode = file ? constants.S_IFREG | modeOf(file.attribute) : directoryMode;
    // `sendfile` and `splice` stop at the size, or sooner at a short read.
    const sizeBytes = file?.maxBytes() ?? 0;
    return {
      path,
      file,
      mode,
      sizeBytes,
      inode: this.inodeOf(path),
      modifiedAtSeconds: this.modifiedAtSeconds,
    };
  }

  private inodeOf(path: string): number {
    const inode = this.inodes.get(path) ?? this.paths.push(path) - 1 + ROOT_INODE;
    this.inodes.set(path, inode);
    return inode;
  }
}

/** What one `open` reads: a single snapshot, however many calls it takes, of which a bounded window is held. */
export class OpenFile {
  private pieces: Iterator<string> | undefined;
  private window = Buffer.alloc(0);
  private windowOffset = 0;
  private wasRead = false;
  private latestRead: Promise<unknown> = Promise.resolve();

  constructor(readonly file: ControlFile) {}

  /** The length of the snapshot, which this may take. Undefined for a text that is made only as it is read. */
  sizeBytes(): number | undefined {
    const { read, onDemand } = this.file.attribute;
    if (!read || onDemand) return undefined;
    if (!this.pieces) this.restart();
    return this.window.length;
  }

  /** It gives less than was asked for only at the end, since the page cache takes a short read for that. */
  read(offset: number, sizeBytes: number): Promise<Buffer> {
    const result = this.latestRead.then(() => this.readInTurn(offset, sizeBytes));
    this.latestRead = result.then(
      () => undefined,
      () => undefined,
    );
    return result;
  }

  private restart(): void {
    const pieces = this.file.read();
    const whole = !this.file.attribute.onDemand;
    this.window = Buffer.from(whole ? [...pieces].join('') : '');
    this.pieces = (whole ? [] : pieces)[Symbol.iterator]();
    this.windowOffset = 0;
  }

  private async readInTurn(offset: number, sizeBytes: number): Promise<Buffer> {
    // As in sysfs, going back to the start takes a new snapshot; but hot_add must not add a second device.
    const wantsFresh = offset === 0 && this.wasRead && !this.file.attribute.onDemand;
    if (!this.pieces || wantsFresh || offset < this.windowOffset) this.restart();
    this.wasRead = true;
    for (let made = 0; offset + sizeBytes > this.windowOffset + this.window.length; made++) {
      if (made > 0) await nextTurn();
      const piece = this.pieces!.next();
      if (piece.done) break;
      // All from `offset` on stays, since a shell's `read` seeks back to the end of its line.
      const passedBytes = Math.min(offset - this.windowOffset, this.window.length);
      this.window = Buffer.concat([this.window.subarray(passedBytes), Buffer.from(piece.value)]);
      this.windowOffset += passedBytes;
    }
    return this.window.subarray(offset - this.windowOffset, offset - this.windowOffset + sizeBytes);
  }
}
