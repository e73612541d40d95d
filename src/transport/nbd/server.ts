import { once } from 'node:events';
import { type AddressInfo, createServer, type Server, type Socket } from 'node:net';
import { performance } from 'node:perf_hooks';
import type { Logger } from 'pino';
import { Region } from '../../linux/memory.js';
import { createSocketFile, type SocketFile } from '../../linux/unix-sockets.js';
import type { ClientDescription, Exports } from '../exports.js';
import { Budget } from './budget.js';
import { ConnectionBuffers } from './buffers.js';
import { Connection, type ConnectionHost } from './connection.js';
import { PayloadNaps, RequestPolling } from './input-waits.js';
import { CONNECTION_LIMITS, type ConnectionLimits, LANDING_BYTES } from './limits.js';

/** Keeps the number of connections bounded, in a way that lets no idle stranger lock real clients out. */
class Admission {
  /** Both are in order of arrival. */
  readonly clients = new Set<Connection>();
  private readonly handshakes = new Map<Connection, NodeJS.Timeout>();

  constructor(private readonly limits: ConnectionLimits) {}

  startHandshake(connection: Connection): void {
    const { maxHandshakes, handshakeMs } = this.limits;
    if (this.handshakes.size >= maxHandshakes) {
      const [oldest] = this.handshakes.keys();
      this.drop(oldest, `it is the oldest of ${maxHandshakes} unfinished handshakes`);
    }
    const expire = (): void => this.drop(connection, `its handshake took over ${handshakeMs / 1000} s`);
    this.handshakes.set(connection, setTimeout(expire, handshakeMs).unref());
  }

  /** Counts the connection as a client, or gives the reason why not. */
  admit(connection: Connection): string | undefined {
    if (this.clients.size >= this.limits.maxClients) {
      const unused = this.findUnusedClient();
      if (unused === undefined)
        return `the server has reached its limit of ${this.limits.maxClients} connections`;
      this.drop(unused, 'it has never sent a request, and another client needs its place');
    }
    this.forget(connection);
    this.clients.add(connection);
    return undefined;
  }

  forget(connection: Connection): void {
    clearTimeout(this.handshakes.get(connection));
    this.handshakes.delete(connection);
    this.clients.delete(connection);
  }

  /** Swap may be idle for days, and may never use some of its connections. So one request protects all of a peer's. */
  private findUnusedClient(): Connection | undefined {
    const clients = [...this.clients];
    const activePeers = new Set(
      clients.filter(({ session }) => session.transmission?.requestCount).map(({ peerName }) => peerName),
    );
    const openedBeforeMs = performance.now() - this.limits.handshakeMs;
    return clients.find((client) => client.openedAtMs < openedBeforeMs && !activePeers.has(client.peerName));
  }

  private drop(connection: Connection, reason: string): void {
    this.forget(connection);
    connection.drop(reason);
  }
}

export type ListenAddress = { readonly path: string } | { readonly host: string; readonly port: number };

const KEEP_ALIVE_DELAY_MS = 60_000;

/** Serves block devices over NBD, on any number of Unix sockets and TCP ports. */
export class NbdServer {
  private readonly listeners: Server[] = [];
  private readonly socketFiles: SocketFile[] = [];
  private readonly connections = new Set<Connection>();
  private readonly admission: Admission;
  private readonly host: ConnectionHost;
  private readonly waitingForNoConnections: (() => void)[] = [];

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
      naps: new PayloadNaps(),
      admit: (connection) => this.admission.admit(connection),
      onClosed: (connection) => this.forget(connection),
    };
  }

  /** Resolves to the address in use, which tells the port if it was 0. A path must not exist yet. */
  async listen(address: ListenAddress): Promise<ListenAddress> {
    const listener = createServer(
      { pauseOnConnect: true, noDelay: true, keepAlive: true, keepAliveInitialDelay: KEEP_ALIVE_DELAY_MS },
      (socket) => this.accept(socket),
    );
    if ('path' in address) {
      const file = createSocketFile(address.path);
      this.socketFiles.push(file);
      listener.listen({ fd: file.fd });
    } else {
      listener.listen({ host: address.host, port: address.port });
    }
    await once(listener, 'listening');
    listener.on('error', (error) => this.log.warn({ err: error }, 'cannot accept an NBD client'));
    this.listeners.push(listener);
    return 'path' in address
      ? address
      : { host: address.host, port: (listener.address() as AddressInfo).port };
  }

  /** Removes the sockets and drops every client. Resolves once their requests have ended and they are detached. */
  async close(): Promise<void> {
    for (const listener of this.listeners.splice(0)) listener.close();
    for (const connection of this.connections) connection.disconnect();
    for (const file of this.socketFiles.splice(0)) file.remove();
    if (this.connections.size > 0)
      await new Promise<void>((resolve) => this.waitingForNoConnections.push(resolve));
  }

  /** The connections that hold a device. */
  describeClients(): ClientDescription[] {
    return [...this.admission.clients].map(({ peer, session }) => ({
      exportName: session.exportName,
      ...peer,
      requestCount: session.transmission?.requestCount ?? 0,
      waitingRequests: session.transmission?.parked.count ?? 0,
    }));
  }

  private accept(socket: Socket): void {
    try {
      const connection = new Connection(this.host, socket);
      this.connections.add(connection);
      this.admission.startHandshake(connection);
    } catch (error) {
      socket.destroy();
      this.log.warn({ err: error }, 'cannot accept an NBD client');
    }
  }

  private forget(connection: Connection): void {
    this.connections.delete(connection);
    this.admission.forget(connection);
    if (connection.session.transmission !== undefined) this.host.buffers.trimNow();
    if (this.connections.size === 0) for (const resolve of this.waitingForNoConnections.splice(0)) resolve();
  }
}
