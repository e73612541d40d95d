import { closeSync } from 'node:fs';
import type { Logger } from 'pino';
import { ErrnoError } from '../../linux/errno.js';
import { Listener, listenOnTcp } from '../../linux/listener.js';
import { Region } from '../../linux/memory.js';
import { peerPidOf } from '../../linux/socket.js';
import { createSocketFile, type SocketFile } from '../../linux/unix-sockets.js';
import type { Client, ClientDescription, Exports, Peer } from '../exports.js';
import { Admission } from './admission.js';
import { Budget } from './budget.js';
import { ConnectionBuffers } from './buffers.js';
import { Connection, type ConnectionHost } from './connection.js';
import { PayloadSleeps, RequestPolling, BlockingWait } from './input-waits.js';
import {
  CONNECTION_LIMITS,
  type ConnectionLimits,
  LANDING_BYTES,
  MAX_PAYLOAD_BYTES,
  PAUSE_GRACE_MS,
} from './limits.js';
import { isNbdClientProgram } from './peer.js';
import type { Progress } from './progress.js';
import type { Agreement } from './request.js';
import type { SessionStart } from './session.js';

export type ListenAddress = { readonly path: string } | { readonly host: string; readonly port: number };

/** For a socket in the transmission phase. Replies are simple unless it says otherwise. */
export interface ExportStart extends Partial<Agreement> {
  readonly exportName: string;
  /** The kernel's connections neither wait for the budget nor are dropped for it. */
  readonly fromKernel?: boolean;
}

export interface AdoptedConnection {
  /** Resolves once its requests have ended and it has let go of the device. */
  readonly closed: Promise<void>;
  /** Closes the socket now. No request that has not begun will ever run. */
  drop(): void;
}

/** What `takeOver` needs to go on with a socket in another process. */
export interface ConnectionToHandOver {
  readonly fd: number;
  /** For the TCP socket that listens, in whose backlog clients may be waiting. */
  readonly listensOnPort?: number;
  readonly peer: Peer;
  /** Absent until the client has chosen an export. */
  readonly start?: ExportStart;
  readonly progress?: Progress;
  /** Bytes that were taken from the socket, and that were yet to be put into it. */
  readonly unread: Uint8Array[];
  readonly unsent: Uint8Array[];
}

interface TcpListener {
  readonly fd: number;
  readonly port: number;
}

const clientOf = ({ peer, session }: Connection): Client => ({ exportName: session.exportName, ...peer });

/** Serves block devices over NBD, on any number of Unix sockets and TCP ports. */
export class NbdServer {
  /** Called for each connection that held a device, once it has let go. A goodbye is NBD_CMD_DISC. */
  readonly onClientClosed: ((client: Client, sentDisconnect: boolean) => void)[] = [];
  private readonly listeners: Listener[] = [];
  private tcp: TcpListener | undefined;
  /** The last server's, which `listen` uses in place of a new one. */
  private takenOver: TcpListener | undefined;
  private readonly socketFiles: SocketFile[] = [];
  private readonly connections = new Set<Connection>();
  private readonly admission: Admission;
  private readonly host: ConnectionHost;
  private readonly closeWaits = new Map<Connection, (() => void)[]>();

  constructor(
    exports: Exports,
    private readonly log: Logger,
    limits: Partial<ConnectionLimits> = {},
  ) {
    const allLimits = { ...CONNECTION_LIMITS, ...limits };
    const buffers = new ConnectionBuffers();
    this.admission = new Admission(allLimits);
    this.host = {
      exports,
      log,
      buffers,
      budget: new Budget(buffers, this.connections, allLimits.stallMs),
      landing: new Region(LANDING_BYTES),
      polling: new RequestPolling(),
      blockingWait: new BlockingWait(),
      payloadSleeps: new PayloadSleeps(),
      paused: false,
      onPausedTurn: () => {},
      admit: (connection) => this.admission.admit(connection),
      onClosed: (connection) => this.forget(connection),
    };
  }

  /** Resolves to the address in use, which tells the port if it was 0. A path must not exist yet. */
  async listen(address: ListenAddress): Promise<ListenAddress> {
    if ('path' in address) {
      const file = await createSocketFile(address.path);
      this.socketFiles.push(file);
      this.acceptFrom(file.fd);
      return address;
    }
    const { takenOver } = this;
    this.takenOver = undefined;
    this.tcp = takenOver ?? (await listenOnTcp(address.host, address.port));
    const { fd, port } = this.tcp;
    this.acceptFrom(fd);
    return { host: address.host, port };
  }

  /** Removes the sockets and drops every client. Resolves once their requests have ended and they are detached. */
  async close(): Promise<void> {
    for (const listener of this.listeners.splice(0)) listener.close();
    this.tcp = undefined;
    const removals = this.socketFiles.splice(0).map((file) => file.remove());
    await Promise.all([...removals, this.dropAll([...this.connections])]);
  }

  /** Serves a connected stream socket, whose descriptor is now the server's. */
  adopt(fd: number, peer: Peer, start: ExportStart): AdoptedConnection {
    const connection = this.connect(fd, peer, start);
    return { closed: this.whenClosed(connection), drop: () => connection.disconnect() };
  }

  /** Goes on with what another server's `connectionsToHandOver` gave. The descriptor is now this one's. */
  takeOver({ fd, listensOnPort, peer, start, progress, unread, unsent }: ConnectionToHandOver): void {
    if (listensOnPort !== undefined) return void (this.takenOver = { fd, port: listensOnPort });
    const { inbox, outbox } = this.connect(fd, peer, start, progress);
    inbox.restore(Buffer.concat(unread));
    outbox.restore(Buffer.concat(unsent));
  }

  /** No request of theirs that has not begun will ever run. Resolves once those that had begun have ended. */
  dropClients(matches: (client: Client) => boolean): Promise<void> {
    return this.dropAll([...this.admission.clients].filter((connection) => matches(clientOf(connection))));
  }

  /** Takes no more requests. Resolves once those begun are answered, or at `resume`. */
  pause(): Promise<void> {
    const { host } = this;
    host.paused = true;
    this.admission.pause();
    return new Promise((resolve) => {
      let awaitsReaders = true;
      const isAwaited = ({ session, isSettled }: Connection): boolean =>
        awaitsReaders ? !isSettled : session.busy;
      const grace = setTimeout(() => {
        awaitsReaders = false;
        host.onPausedTurn();
      }, PAUSE_GRACE_MS);
      host.onPausedTurn = () => {
        if (host.paused && [...this.connections].some(isAwaited)) return;
        clearTimeout(grace);
        resolve();
      };
      host.onPausedTurn();
    });
  }

  resume(): void {
    this.host.paused = false;
    this.admission.resume();
    this.host.onPausedTurn();
    for (const connection of this.connections) connection.wake();
  }

  /** Call it while paused, with the devices suspended. It holds only until the event loop runs, and the descriptors stay the server's. */
  connectionsToHandOver(): ConnectionToHandOver[] {
    const { tcp } = this;
    const open = [...this.connections].filter(({ socket }) => !socket.stream.destroyed);
    const connections = open.map(({ socket, peer, session, fromKernel, inbox, outbox }) => {
      const { exportName, transmission, progress } = session;
      const { structuredReplies, allocationContext } = transmission?.agreement ?? {};
      const start = transmission && { exportName, structuredReplies, allocationContext, fromKernel };
      // These wait for a remote store.
      const waiting = transmission?.parked.encode() ?? [];
      const unread = [...waiting, inbox.unread()];
      const unreadBytes = unread.reduce((sum, { length }) => sum + length, 0);
      if (waiting.length > 0 && (unreadBytes > MAX_PAYLOAD_BYTES || progress.refusedWrite || progress.ending))
        throw new ErrnoError(
          'EBUSY',
          `a client's requests wait for the store of ${exportName}, and cannot be handed over`,
        );
      return { fd: socket.fd, peer, start, progress, unread, unsent: outbox.unsent() };
    });
    if (tcp === undefined) return connections;
    return [...connections, { fd: tcp.fd, listensOnPort: tcp.port, peer: {}, unread: [], unsent: [] }];
  }

  /** The connections that hold a device. */
  describeClients(): ClientDescription[] {
    return [...this.admission.clients].map((connection) => ({
      ...clientOf(connection),
      requestCount: connection.session.transmission?.requestCount ?? 0,
      waitingRequests: connection.session.transmission?.parked.count ?? 0,
    }));
  }

  /** Takes a socket that listens already, and closes it in the end. */
  acceptFrom(listeningFd: number): void {
    const warn = (error: unknown): void => this.log.warn({ err: error }, 'cannot accept an NBD client');
    const accept = (fd: number, address: string | undefined): void => {
      try {
        this.connect(fd, address === undefined ? { pid: peerPidOf(fd) } : { address });
      } catch (error) {
        warn(error);
      }
    };
    this.listeners.push(new Listener(listeningFd, accept, warn));
  }

  /** Without a `start`, the client is in its handshake. */
  private connect(fd: number, peer: Peer, start?: ExportStart, progress?: Progress): Connection {
    const connection = new Connection(this.host, fd, peer, start && this.findExport(fd, start), progress);
    if (start) connection.fromKernel = start.fromKernel;
    else if (isNbdClientProgram(peer)) connection.fromKernel = true;
    this.connections.add(connection);
    if (start) this.admission.add(connection);
    else this.admission.startHandshake(connection);
    if (start ?? progress) connection.wake();
    return connection;
  }

  /** Closes the socket if it throws. */
  private findExport(fd: number, start: ExportStart): SessionStart {
    const { exportName: name, structuredReplies = false, allocationContext = false } = start;
    const device = this.host.exports.find(name);
    if (device?.sizeBytes) return { name, device, structuredReplies, allocationContext };
    closeSync(fd);
    throw new Error(`cannot serve a connection to ${name}: there is no such export, or it has no size`);
  }

  private async dropAll(connections: readonly Connection[]): Promise<void> {
    for (const connection of connections) connection.disconnect();
    await Promise.all(connections.map((connection) => this.whenClosed(connection)));
  }

  private whenClosed(connection: Connection): Promise<void> {
    return new Promise((resolve) =>
      this.closeWaits.set(connection, [...(this.closeWaits.get(connection) ?? []), resolve]),
    );
  }

  private forget(connection: Connection): void {
    this.connections.delete(connection);
    this.admission.forget(connection);
    for (const resolve of this.closeWaits.get(connection) ?? []) resolve();
    this.closeWaits.delete(connection);
    const { transmission } = connection.session;
    if (transmission === undefined) return;
    this.host.buffers.trimNow();
    for (const listener of this.onClientClosed) listener(clientOf(connection), transmission.sentDisconnect);
  }
}
