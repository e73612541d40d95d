// What a client may ask for and hold. docs/nbd.md states these to users.

const MIB = 1024 * 1024;

/** The longest read or write. Commands without a payload may be as long as their 32-bit field allows. */
export const MAX_PAYLOAD_BYTES = 32 * MIB;

/** The payload of a refused write is skipped up to this size. A longer one ends the connection. */
export const MAX_SKIPPED_BYTES = 64 * MIB;

export const MAX_OPTION_BYTES = 64 * 1024;

export const MAX_EXTENTS = 1024;

/** A connection is not read while this many of its requests, or this much of their data, wait for the device. */
export const MAX_PARKED_REQUESTS = 512;
export const MAX_PARKED_BYTES = 32 * MIB;
/** For a real-time daemon, which may be swap: then the data comes out of the host's last reserve. */
export const MAX_PARKED_REAL_TIME_BYTES = 4 * MIB;

/** A connection is not read while this many sends wait for the client to read. */
export const MAX_WAITING_SENDS = 2;

export interface ConnectionLimits {
  /** Connections that have chosen an export. */
  readonly maxClients: number;
  /** Connections that have not. One more closes the oldest. */
  readonly maxHandshakes: number;
  readonly handshakeMs: number;
}

export const CONNECTION_LIMITS: ConnectionLimits = {
  maxClients: 256,
  maxHandshakes: 256,
  handshakeMs: 10_000,
};
