import { constants } from 'node:fs';
import type { Logger } from 'pino';
import { ErrnoError } from '../../linux/errno.js';
import { decode, type DirectoryEntry, encode, type FuseRequest, Opcode } from '../../linux/fuse-protocol.js';
import type { DeviceRegistry } from '../device-registry.js';
import { writeAndLog } from '../front.js';
import { isFromOwner, isOwnThread, stopWithCaller, workingDirectoryOf } from './caller.js';
import { type Node, Nodes, OpenFile } from './nodes.js';

/** A large one is a directory, or a file that can be longer than a page. It holds up to about 200 KiB while it is open. */
const OWNER_LIMITS = { files: 4096, large: 256 };
/** What other users than the owner may have open, which does not count against the owner's. */
const OTHERS_LIMITS = { files: 512, large: 64 };
/** Each of them gets only a part. */
const USERS_TO_REACH_LIMIT = 4;
const ACCESS_MODE_MASK = 3;
const READ_AND_WRITE = constants.R_OK | constants.W_OK;
/** By O_RDONLY, O_WRONLY, O_RDWR, and Linux's mode 3. */
const NEEDED_ACCESS = [constants.R_OK, constants.W_OK, READ_AND_WRITE, READ_AND_WRITE];

/** As in sysfs, the owner's bits hold for root too. */
function allows({ mode }: Node, request: FuseRequest, access: number): boolean {
  return (access & ~(isFromOwner(request) ? mode >> 6 : mode & 7)) === 0;
}

function checkAccess(node: Node, request: FuseRequest, access: number): void {
  if (!allows(node, request, access)) throw new ErrnoError('EACCES', `the mode of ${node.path} forbids that`);
}

/** Turns FUSE requests into reads and writes of control files. */
export class ControlFileSystem {
  private readonly nodes: Nodes;
  private readonly files = new Map<bigint, OpenFile>();
  private readonly filesByNode = new Map<bigint, OpenFile>();
  private readonly listings = new Map<bigint, DirectoryEntry[]>();
  private readonly openCounts = new Map<string, number>();
  private readonly talliesByHandle = new Map<bigint, string[]>();
  private readonly runningWrites = new Set<AbortController>();
  private latestHandle = 0n;

  constructor(
    registry: DeviceRegistry,
    private readonly log: Logger,
    isPublic: boolean,
  ) {
    this.nodes = new Nodes(registry, isPublic ? 0o755 : 0o700);
  }

  async handle(request: FuseRequest, interrupted: AbortSignal): Promise<Buffer | void> {
    const { opcode, node, body } = request;
    switch (opcode) {
      case Opcode.lookup: {
        const child = this.nodes.child(this.nodes.get(node), decode.name(body));
        return encode.entry(this.nodes.idOf(child), child);
      }
      case Opcode.setAttributes:
        if (decode.changesModeOrOwner(body) || !isFromOwner(request))
          throw new ErrnoError('EPERM', 'modes and owners are fixed');
        return encode.status(this.nodes.get(node));
      case Opcode.getAttributes:
        return this.status(request);
      case Opcode.access:
        return checkAccess(this.nodes.get(node), request, decode.flags(body));
      case Opcode.open:
        return this.open(request);
      case Opcode.read:
        return opened(this.files, body).read(decode.offset(body), decode.sizeBytes(body));
      case Opcode.write:
        return this.write(request, interrupted);
      case Opcode.release:
        this.filesByNode.delete(node);
        return this.forget(this.files, body);
      case Opcode.openDirectory:
        return encode.openDirectory(
          this.keep(this.listings, request, true, () => this.nodes.list(this.nodes.get(node))),
        );
      case Opcode.readDirectory:
        return encode.directory(opened(this.listings, body), decode.offset(body), decode.sizeBytes(body));
      case Opcode.releaseDirectory:
        return this.forget(this.listings, body);
      case Opcode.statFileSystem:
        return encode.fileSystemStatus();
      case Opcode.destroy:
        return;
      case Opcode.create:
        throw new ErrnoError('EACCES', 'there is no such attribute');
      case Opcode.symlink:
      case Opcode.makeNode:
      case Opcode.makeDirectory:
      case Opcode.unlink:
      case Opcode.removeDirectory:
      case Opcode.rename:
      case Opcode.link:
        throw new ErrnoError('EPERM', 'the set of files is fixed');
      default:
        // The kernel then stops asking, and takes flush and fsync as done.
        throw new ErrnoError('ENOSYS', `FUSE request ${opcode} is not supported`);
    }
  }

  /** For when their writers can no longer be answered. */
  stopWrites(): void {
    for (const work of this.runningWrites) work.abort();
  }

  /** Programs such as `tail` and `wc` go by the size of a file that they have open, so that is exact if it can be. */
  private status(request: FuseRequest): Buffer {
    const { node, body } = request;
    const found = this.nodes.get(node);
    const exactBytes = allows(found, request, constants.R_OK)
      ? this.filesByNode.get(node)?.sizeBytes()
      : undefined;
    // They read from the start if they find the end there, and would find nothing before an end that is too far.
    const sizeBytes = exactBytes ?? (decode.isForSeek(body) ? 0 : found.sizeBytes);
    return encode.status({ ...found, sizeBytes });
  }

  private open(request: FuseRequest): Buffer {
    const { node, body, threadId } = request;
    const found = this.nodes.get(node);
    if (!found.file) throw new ErrnoError('EISDIR', `${found.path} is a directory`);
    // A value such as backing_dev's can point back in here, and the daemon must never wait for itself.
    if (isOwnThread(threadId)) throw new ErrnoError('EDEADLK', 'the daemon cannot open its own files');
    checkAccess(found, request, NEEDED_ACCESS[decode.flags(body) & ACCESS_MODE_MASK]);
    const isLarge = found.file.attribute.maxBytes !== undefined;
    const file = new OpenFile(found.file);
    const handle = this.keep(this.files, request, isLarge, () => file);
    this.filesByNode.set(node, file);
    return encode.openFile(handle);
  }

  /** Each call is one whole value, whatever its offset, so `>>` works like `>`. */
  private async write({ body, threadId }: FuseRequest, interrupted: AbortSignal): Promise<Buffer> {
    const { file } = opened(this.files, body);
    const written = decode.written(body);
    const work = new AbortController();
    interrupted.addEventListener('abort', () => void stopWithCaller(threadId, work));
    this.runningWrites.add(work);
    try {
      const context = { signal: work.signal, directory: workingDirectoryOf(threadId) };
      await writeAndLog(file, written.toString(), context, this.log);
      return encode.written(written.length);
    } finally {
      this.runningWrites.delete(work);
      work.abort();
    }
  }

  private keep<Opened>(
    handles: Map<bigint, Opened>,
    request: FuseRequest,
    isLarge: boolean,
    open: () => Opened,
  ): bigint {
    const kind = isLarge ? 'large' : 'files';
    const tallies: [name: string, limit: number][] = isFromOwner(request)
      ? [[`owner ${kind}`, OWNER_LIMITS[kind]]]
      : [
          [`others ${kind}`, OTHERS_LIMITS[kind]],
          [`${request.userId} ${kind}`, OTHERS_LIMITS[kind] / USERS_TO_REACH_LIMIT],
        ];
    if (tallies.some(([name, limit]) => (this.openCounts.get(name) ?? 0) >= limit)) {
      throw new ErrnoError('ENFILE', 'too many control files are open');
    }
    handles.set(++this.latestHandle, open());
    const names = tallies.map(([name]) => name);
    this.talliesByHandle.set(this.latestHandle, names);
    this.count(names, 1);
    return this.latestHandle;
  }

  private forget(handles: Map<bigint, unknown>, body: Buffer): void {
    const handle = decode.target(body);
    handles.delete(handle);
    this.count(this.talliesByHandle.get(handle) ?? [], -1);
    this.talliesByHandle.delete(handle);
  }

  private count(tallies: readonly string[], change: number): void {
    for (const name of tallies) {
      const count = (this.openCounts.get(name) ?? 0) + change;
      if (count > 0) this.openCounts.set(name, count);
      else this.openCounts.delete(name);
    }
  }
}

function opened<Opened>(handles: Map<bigint, Opened>, body: Buffer): Opened {
  const value = handles.get(decode.target(body));
  if (!value) throw new ErrnoError('EBADF', 'the file is not open');
  return value;
}
