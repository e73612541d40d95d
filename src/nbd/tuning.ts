// Knobs that change speed and memory, never what a client sees.

const KIB = 1024;

/** How long one connection may keep the thread before timers, control and other clients run. */
export const TURN_MS = 1;

/** How long to poll for a client's next request before sleeping. Zero turns polling off. */
export const POLL_MS = 0.05;

/** Each poll in vain doubles the number of chances that are passed up, as far as this. */
export const MAX_POLL_BACKOFF = 1024;

/** One sleep through a payload that trickles in: its shortest, its longest, and the most that it waits for. */
export const MIN_NAP_MS = 0.02;
export const MAX_NAP_MS = 4;
export const NAP_BYTES = 128 * KIB;

/** A connection polls or sleeps for its input only if no other was served for this long. */
export const ALONE_MS = 10;

/** Node's read, which starts a turn, lands in a buffer of this size and is copied. Later reads are direct. */
export const LANDING_BYTES = 32 * KIB;

/** Replies go out once they reach this size, so that the client works on them while we decompress more. */
export const SEND_BATCH_BYTES = 512 * KIB;

/** The SO_SNDBUF of Unix sockets. The kernel doubles it, and allocates only what waits to be read. */
export const SEND_BUFFER_BYTES = 1024 * KIB;

/** This much of one input and one output buffer stays resident, so that swap traffic takes no page fault. */
export const HOT_BYTES = 544 * KIB;

/** Other free buffers stay resident up to about this total, until they have been unused for one to two intervals. */
export const MAX_WARM_BYTES = 64 * 1024 * KIB;
export const TRIM_INTERVAL_MS = 200;
