import { BlockList, isIP } from 'node:net';

export interface ListenAddress {
  /** An IP address, never a name: what a name means could change after it was checked. */
  readonly host: string;
  readonly port: number;
}

export function parseListenAddress(text: string): ListenAddress {
  const match = /^(?:\[([^\]]+)\]|([^:\s]+))\s*:\s*(\d+)$/.exec(text.trim().toLowerCase());
  if (!match) throw new Error('expected HOST:PORT, such as 127.0.0.1:10809 or [::1]:10809');
  const name = match[1] ?? match[2];
  const host = name === 'localhost' ? '127.0.0.1' : name;
  const port = Number(match[3]);
  if (isIP(host) === 0) throw new Error('the host must be an IP address or localhost');
  if (port > 65535) throw new Error('the port must be from 1 to 65535, or 0 for any free one');
  return { host, port };
}

export function formatListenAddress({ host, port }: ListenAddress): string {
  return isIP(host) === 6 ? `[${host}]:${port}` : `${host}:${port}`;
}

export function isLoopback({ host }: ListenAddress): boolean {
  const loopback = new BlockList();
  loopback.addSubnet('127.0.0.0', 8);
  loopback.addAddress('::1', 'ipv6');
  return loopback.check(host, isIP(host) === 6 ? 'ipv6' : 'ipv4');
}
