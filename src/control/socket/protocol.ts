import { type ErrnoCode, ErrnoError } from '../../linux/errno.js';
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

export function badRequest(cause: string): ErrnoError {
  return new ErrnoError('EPROTO', `bad control request: ${cause}`);
}

export function parseRequest(line: string): Request {
  let fields: Partial<Record<string, unknown>>;
  try {
    fields = { ...(JSON.parse(line) as object) };
  } catch {
    throw badRequest('it is not JSON');
  }
  const { command, path, value, directory, name, parameters } = fields;
  if (command === 'snapshot') return { command };
  if (command === 'get' && typeof path === 'string') return { command, path };
  if (command === 'set' && typeof path === 'string' && typeof value === 'string') {
    return { command, path, value, directory: typeof directory === 'string' ? directory : undefined };
  }
  if (command === 'call' && typeof name === 'string') {
    return { command, name, parameters: { ...(parameters as object) } };
  }
  throw badRequest('the command is unknown or incomplete');
}
