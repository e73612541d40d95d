import type { ErrnoCode } from '../../linux/errno.js';
import type { DeviceSnapshot } from '../snapshot.js';

// A connection carries one request and its replies, each a line of JSON. Closing it stops the request's work.

/** As they came from the client, so the daemon checks each one that it uses. */
export type CallParameters = Readonly<Partial<Record<string, unknown>>>;

export type Request =
  | { readonly command: 'get'; readonly path: string }
  | { readonly command: 'set'; readonly path: string; readonly value: string; readonly directory?: string }
  | { readonly command: 'snapshot' }
  | { readonly command: 'call'; readonly name: string; readonly parameters: CallParameters };

/** The last reply is `done` or `error`. */
export type Reply =
  | { readonly kind: 'text'; readonly text: string }
  | { readonly kind: 'progress'; readonly done: number; readonly total: number }
  | { readonly kind: 'daemon'; readonly daemon: unknown; readonly takenAtMs: number }
  | { readonly kind: 'device'; readonly device: DeviceSnapshot }
  | { readonly kind: 'result'; readonly result?: unknown }
  | { readonly kind: 'done' }
  | { readonly kind: 'error'; readonly code: ErrnoCode; readonly message: string };

/** `sun_path` less its terminator. Node would cut a longer path short without a word. */
export const MAX_SOCKET_PATH_BYTES = 107;

export function encode(message: Request | Reply): string {
  return `${JSON.stringify(message)}\n`;
}
