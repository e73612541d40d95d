import { once } from 'node:events';
import { connect, Socket } from 'node:net';
import pino from 'pino';
import { NbdServer } from '../../../../dist/transport/nbd/server.js';
import { scratchDirectory, waitFor } from '../../../support/daemon.js';
import { MemoryDevice, exportsOf } from './memory-device.js';
import * as wire from './wire.js';

/** A client that sends whatever a test likes, and reads from the socket only when asked to. */
export class RawClient {
  #dataBytes = new Map();
  #nextCookie = 1n;
  #onChange = () => {};

  constructor(address) {
    this.socket = address instanceof Socket ? address : connect(address);
    this.socket.on('error', () => {});
    for (const event of ['readable', 'close']) this.socket.on(event, () => this.#onChange());
  }

  send(...parts) {
    this.socket.write(wire.join(...parts));
  }

  async parse(parser) {
    let step = parser.next();
    while (!step.done) step = parser.next(await this.#take(step.value));
    return step.value;
  }

  bytes(length) {
    return this.parse(wire.parseBytes(length));
  }

  /** Sends an option, and collects replies up to the final one. */
  async option(code, ...parts) {
    this.send(wire.option(code, ...parts));
    return this.optionReplies();
  }

  async optionReplies() {
    const replies = [];
    do replies.push(await this.parse(wire.parseOptionReply()));
    while ([wire.REP.server, wire.REP.info, wire.REP.meta].includes(replies.at(-1).type));
    return replies;
  }

  /** Sends a request without waiting, and returns its cookie. */
  submit({ cookie = this.#nextCookie++, ...fields }) {
    this.#dataBytes.set(cookie, fields.command === wire.CMD.read ? fields.length : 0);
    this.socket.write(wire.request({ cookie, ...fields }));
    return cookie;
  }

  reply() {
    return this.parse(wire.parseReply((cookie) => this.#dataBytes.get(cookie)));
  }

  call(fields) {
    this.submit(fields);
    return this.reply();
  }

  /** Waits for the server to close the connection, and returns the number of bytes left unread. */
  async closed() {
    let unreadBytes = 0;
    this.socket.removeAllListeners('readable');
    this.socket.on('data', (bytes) => (unreadBytes += bytes.length)).resume();
    if (!this.socket.closed) await new Promise((resolve) => this.socket.once('close', resolve));
    return unreadBytes;
  }

  async #take(length) {
    if (length === 0) return Buffer.alloc(0);
    for (;;) {
      const bytes = this.socket.read(length);
      if (bytes?.length === length) return bytes;
      if (bytes !== null || this.socket.destroyed) throw new Error('the server closed the connection');
      await new Promise((resolve) => (this.#onChange = resolve));
    }
  }
}

export const until = (condition) => waitFor(String(condition), condition);

/** Serves `device` as zram0, and any `others` by name. */
export async function startServer(t, { device = new MemoryDevice(64 * wire.MIB), others, limits, tcp } = {}) {
  const logged = [];
  const log = pino({ level: 'info' }, { write: (line) => logged.push(JSON.parse(line)) });
  const server = new NbdServer(exportsOf({ zram0: device, ...others }), log, {
    handshakeMs: 300_000,
    ...limits,
  });
  const address = await server.listen(
    tcp ? { host: '127.0.0.1', port: 0 } : { path: `${scratchDirectory(t)}/s` },
  );
  const clients = [];
  t.teardown(async () => {
    for (const client of clients) client.socket.destroy();
    device.holding = false;
    device.release();
    await server.close();
  });

  async function greeted() {
    const client = new RawClient(address);
    clients.push(client);
    await once(client.socket, 'connect');
    client.greeting = await client.bytes(wire.GREETING.length);
    return client;
  }
  async function negotiating() {
    const client = await greeted();
    client.send(wire.u32(3));
    return client;
  }
  async function attached(options) {
    const client = await greeted();
    client.send(wire.handshake(options));
    let last;
    do last = (await client.optionReplies()).at(-1);
    while (last.option !== wire.OPT.go);
    if (last.type !== wire.REP.ack) throw new Error(last.data.toString());
    return client;
  }
  return { server, device, address, logged, greeted, negotiating, attached };
}
