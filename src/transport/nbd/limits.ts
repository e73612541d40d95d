// What a client may ask for and hold. docs/nbd.md states these to users.

const KIB = 1024;
const MIB = 1024 * KIB;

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

/**
 * The buffers of all connections together: those of requests over 1 MiB, and all others. On top come one run of
 * deferred requests, and what each connection may always hold, which makes 256 MiB at most.
 */
export const LONG_BUDGET_BYTES = 72 * MIB;
export const WORKING_BUDGET_BYTES = 56 * MIB;

/**
 * Past this much of the working budget, connections stop reading ahead, and keep no more buffer than they fill.
 * The rest must hold a small buffer for each client and one request, so that waiting connections cannot fill it.
 */
export const READ_AHEAD_BUDGET_BYTES = 32 * MIB;

/** A connection may always have one request of this size, whatever the others hold. */
export const OWN_REQUEST_BYTES = 64 * KIB;

/** A client has stalled if it sends and reads less than this in `stallMs`. */
export const MIN_PROGRESS_BYTES = 256 * KIB;

export interface ConnectionLimits {
  /** Connections that have chosen an export. */
  readonly maxClients: number;
  /** Connections that have not. One more closes the oldest. */
  readonly maxHandshakes: number;
  readonly handshakeMs: number;
  /** How long a client may stall with memory that others wait for. */
  readonly stallMs: number;
}

export const CONNECTION_LIMITS: ConnectionLimits = {
  maxClients: 256,
  maxHandshakes: 256,
  handshakeMs: 10_000,
  stallMs: 5000,
};

/** How long a pause waits for a client to read its replies. What is left of them passes to the next daemon. */
export const PAUSE_GRACE_MS = 250;

// Knobs that change speed and memory, never what a client sees.

/** How long one connection may keep the thread before timers, control and other clients run. */
export const TURN_MS = 1;

/** Connections other than the kernel's poll without asking whether a CPU is spare, and so for no longer than these. */
export const POLL_SPINS = 128;
export const POLL_MS = 0.05;

/** How long the kernel's connection stays away from an idle event loop. Its last wait may take as long again. */
export const BLOCKING_WAIT_MS = 20;

/** One sleep through a payload that trickles in: its shortest, its longest, and the most that it waits for. */
export const MIN_SLEEP_MS = 0.02;
export const MAX_SLEEP_MS = 4;
export const SLEEP_BYTES = 128 * KIB;

/** A connection polls or sleeps for its input only if no other was served for this long. */
export const ALONE_MS = 10;

/** Node's read, which starts a turn, lands in a buffer of this size and is copied. Later reads are direct. */
export const LANDING_BYTES = 32 * KIB;

/** Replies go out once they reach this size. Each batch costs a wake-up of the client, and of the compression threads. */
export const SEND_BATCH_BYTES = 1024 * KIB;
/** Faults wait for the kernel's, which must also fit in HOT_BYTES. */
export const KERNEL_SEND_BATCH_BYTES = 512 * KIB;

/** The SO_SNDBUF of Unix sockets. The kernel doubles it, and allocates only what waits to be read. */
export const SEND_BUFFER_BYTES = 1024 * KIB;

/** This much of one input and one output buffer stays resident, so that swap traffic takes no page fault. */
export const HOT_BYTES = 544 * KIB;

/** Other free buffers stay resident up to about this total, until they have been unused for one to two intervals. */
export const MAX_WARM_BYTES = 64 * 1024 * KIB;
export const TRIM_INTERVAL_MS = 200;
