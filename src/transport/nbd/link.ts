import type { Peer } from '../exports.js';
import type { ConnectionBuffers } from './buffers.js';
import type { Inbox } from './inbox.js';
import type { Outbox } from './outbox.js';

/** Why a protocol phase stopped. */
export const Pause = {
  needsInput: 0,
  /** Backpressure. `wake` follows when it eases. */
  blocked: 1,
  outOfTime: 2,
  /** It takes no more input. */
  finished: 3,
  /** It has asked the budget in vain. `wake` follows when it should ask again. */
  needsMemory: 4,
} as const;
export type Pause = (typeof Pause)[keyof typeof Pause];

/** What the protocol phases have of their connection. They know nothing of sockets. */
export interface Link {
  /** The handshake replaces it, for a client that the TLS process has passed on. */
  peer: Peer;
  readonly buffers: ConnectionBuffers;
  readonly inbox: Inbox;
  readonly outbox: Outbox;
  /** Whether memory is so short that a request must be answered before the next one is taken. */
  isRationed(): boolean;
  /** Whether the outbox has gathered enough to be sent. */
  hasFullBatch(): boolean;
  /** Whether a read or write may take memory for `length` bytes now. */
  askForMemory(length: number): boolean;
  /** Asks for another turn soon. */
  wake(): void;
  /** Says why the client is about to be dropped. */
  reportViolation(reason: string): void;
  /** Reports an exception, for which a request failed with EIO. */
  reportFault(error: unknown): void;
  /** Ends the connection, after an exception that may have cost a reply. */
  abort(error: unknown): void;
}
