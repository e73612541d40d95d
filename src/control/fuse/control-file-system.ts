import { constants } from 'node:fs';
import type { Logger } from 'pino';
import { ErrnoError } from '../../linux/errno.js';
import { decode, type DirectoryEntry, encode, type FuseRequest, Opcode } from '../../linux/fuse-protocol.js';
import type { DeviceRegistry } from '../device-registry.js';
import { writeAndLog } from '../front.js';
import { isOwnThread, stopWithCaller, workingDirectoryOf } from './caller.js';
import { type Node, Nodes, OpenFile } from './nodes.js';

const MAX_OPEN_FILES = 4096;
/** A directory, or a file that can be longer than a page, holds up to about 200 KiB while it is open. */
const MAX_OPEN_LARGE = 256;
const ACCESS_MODE_MASK = 3;
/** By O_RDONLY, O_WRONLY and O_RDWR. */
const NEEDED_ACCESS = [constants.R_OK, constants.W_OK, constants.R_OK | constants.W_OK];

/** As in sysfs, the owner's bits hold for root too. */
function checkAccess({ mode, path }: Node, access: number): void {
  if ((access & ~(mode >> 6)) !== 0) throw new ErrnoError('EACCES', `the mode of ${path} forbids that`);
}

/** Turns FUSE requests into reads and writes of control files. */
export class ControlFileSystem {
  private readonly nodes: Nodes;
  private readonly files = new Map<bigint, OpenFile>();
  private readonly filesByNode = new Map<bigint, OpenFile>();
  private readonly listings = new Map<bigint, DirectoryEntry[]>();
  private readonly largeHandles = new Set<bigint>();
  private readonly runningWrites = new Set<AbortController>();
  private latestHandle = 0n;

  constructor(
    registry: DeviceRegistry,
    private readonly log: Logger,
  ) {
    this.nodes = new Nodes(registry);
  }

  async handle(request: FuseRequest, interrupted: AbortSignal): Promise<Buffer | void> {
    const { opcode, node, body } = request;
    switch (opcode) {
      case Opcode.lookup: {
        const child = this.nodes.child(this.nodes.get(node), decode.name(body));
        return encode.entry(this.nodes.idOf(child), child);
      }
      case Opcode.setAttributes:
        if (decode.changesModeOrOwner(body)) throw new ErrnoError('EPERM', 'modes and owners are fixed');
        return encode.status(this.nodes.get(node));
      case Opcode.getAttributes:
        return this.status(request);
      case Opcode.access:
        return checkAccess(this.nodes.get(node), decode.flags(body));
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
        return encode.openDirectory(this.keep(this.listings, this.nodes.list(this.nodes.get(node)), true));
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
  private status({ node, body }: FuseRequest): Buffer {
    const found = this.nodes.get(node);
    const exactBytes = this.filesByNode.get(node)?.sizeBytes();
    // They read from the start if they find the end there, and would find nothing before an end that is too far.
    const sizeBytes = exactBytes ?? (decode.isForSeek(body) ? 0 : found.sizeBytes);
    return encode.status({ ...found, sizeBytes });
  }

  private open({ node, body, threadId }: FuseRequest): Buffer {
    const found = this.nodes.get(node);
    if (!found.file) throw new ErrnoError('EISDIR', `${found.path} is a directory`);
    // A value such as backing_dev's can point back in here, and the daemon must never wait for itself.
    if (isOwnThread(threadId)) throw new ErrnoError('EDEADLK', 'the daemon cannot open its own files');
    checkAccess(found, NEEDED_ACCESS[decode.flags(body) & ACCESS_MODE_MASK]);
    const isLarge = found.file.attribute.maxBytes !== undefined;
    const file = new OpenFile(found.file);
    const handle = this.keep(this.files, file, isLarge);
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

  private keep<Opened>(handles: Map<bigint, Opened>, value: Opened, isLarge: boolean): bigint {
    if (isLarge ? this.largeHandles.size >= MAX_OPEN_LARGE : handles.size >= MAX_OPEN_FILES) {
      throw new ErrnoError('ENFILE', 'too many control files are open');
    }
    handles.set(++this.latestHandle, value);
    if (isLarge) this.largeHandles.add(this.latestHandle);
    return this.latestHandle;
  }

  private forget(handles: Map<bigint, unknown>, body: Buffer): void {
    handles.delete(decode.target(body));
    this.largeHandles.delete(decode.target(body));
  }
}

function opened<Opened>(handles: Map<bigint, Opened>, body: Buffer): Opened {
  const value = handles.get(decode.target(body));
  if (!value) throw new ErrnoError('EBADF', 'the file is not open');
  return value;
}
