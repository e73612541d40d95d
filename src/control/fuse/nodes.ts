import { constants } from 'node:fs';
import { ErrnoError } from '../../linux/errno.js';
import { type DirectoryEntry, type NodeStatus, ROOT_NODE } from '../../linux/fuse-protocol.js';
import { modeOf } from '../attributes/attribute.js';
import type { ControlFile } from '../control-file.js';
import type { DeviceRegistry } from '../device-registry.js';
import { listDirectories, listFiles } from '../tree.js';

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

  constructor(private readonly registry: DeviceRegistry) {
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
    const directoryMode = constants.S_IFDIR | (path === '' ? 0o700 : 0o755);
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
