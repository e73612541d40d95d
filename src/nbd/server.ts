import { once } from 'node:events';
import { createServer, type AddressInfo, type Server, type Socket } from 'node:net';
import type { Logger } from 'pino';
import { Region } from '../linux/memory.js';
import { createSocketFile, type SocketFile } from '../linux/socket-file.js';
import { Admission } from './admission.js';
import { Budget } from './budget.js';
import { BufferPool } from './buffer-pool.js';
import { Connection, type ConnectionHost } from './connection.js';
import type { Exports } from './exports.js';
import { Gathering } from './gathering.js';
import { CONNECTION_LIMITS, type ConnectionLimits } from './limits.js';
import { Lingering } from './lingering.js';
import type { Peer } from './peer.js';
import { LANDING_BYTES } from './tuning.js';

export type { Exports };

export type ListenAddress = { readonly path: string } | { readonly host: string; readonly port: number };

export interface ClientDescription extends Peer {
  /** As listed, even if the client asked for the default export. */
  readonly exportName: string;
  readonly requestCount: number;
  /** Requests that wait for the device's slow path. */
  readonly waitingRequests: number;
}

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
    const pool = new BufferPool();
    this.admission = new Admission(allLimits);
    this.host = {
      exports,
      log,
      pool,
      budget: new Budget(pool, this.connections, allLimits.stallMs),
      landing: new Region(LANDING_BYTES),
      lingering: new Lingering(),
      gathering: new Gathering(),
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
    if (connection.session.transmission !== undefined) this.host.pool.trimNow();
    if (this.connections.size === 0) for (const resolve of this.waitingForNoConnections.splice(0)) resolve();
  }
}
