// The client's side of the wire format, written from the specification and sharing nothing with the server.

export const OPT = {
  exportName: 1,
  abort: 2,
  list: 3,
  startTls: 5,
  info: 6,
  go: 7,
  structured: 8,
  listMeta: 9,
  setMeta: 10,
};
export const REP = { ack: 1, server: 2, info: 3, meta: 4 };
export const ERR = {
  unsup: 2 ** 31 + 1,
  policy: 2 ** 31 + 2,
  invalid: 2 ** 31 + 3,
  unknown: 2 ** 31 + 6,
  tooBig: 2 ** 31 + 9,
};
export const CMD = { read: 0, write: 1, disc: 2, flush: 3, trim: 4, cache: 5, zero: 6, status: 7 };
export const FLAG = { fua: 1, noHole: 2, df: 4, reqOne: 8, fastZero: 16 };
export const [EIO, EINVAL, ENOSPC] = [5, 22, 28];
export const MIB = 2 ** 20;

const integer = (sizeBytes) => (value) => Buffer.from(value.toString(16).padStart(2 * sizeBytes, '0'), 'hex');
export const [u16, u32, u64] = [2, 4, 8].map(integer);
export const join = (...parts) => Buffer.concat(parts.map((part) => Buffer.from(part)));
export const string = (text) => join(u32(Buffer.byteLength(text)), text);

export const GREETING = join('NBDMAGIC', 'IHAVEOPT', u16(3));

export function option(code, ...parts) {
  const data = join(...parts);
  return join('IHAVEOPT', u32(code), u32(data.length), data);
}

export const infoData = (name, asked = []) => join(string(name), u16(asked.length), ...asked.map(u16));
export const metaData = (name, queries) => join(string(name), u32(queries.length), ...queries.map(string));

/** Everything that a client sends up to the transmission phase. */
export function handshake({ name = '', structured = false } = {}) {
  const extras = [option(OPT.structured), option(OPT.setMeta, metaData(name, ['base:allocation']))];
  return join(u32(3), ...(structured ? extras : []), option(OPT.go, infoData(name)));
}

export function request({ command, flags = 0, cookie = 0n, offset = 0, data = '', length = data.length }) {
  return join(u32(0x25609513), u16(flags), u16(command), u64(cookie), u64(offset), u32(length), data);
}

// Each parser is a generator that yields how many bytes it wants, so that it runs on a socket or on a buffer.

export function* parseBytes(length) {
  return yield length;
}

export function* parseOptionReply() {
  const header = yield 20;
  if (header.readBigUInt64BE() !== 0x3e889045565a9n) throw new Error('bad option reply magic');
  return {
    option: header.readUInt32BE(8),
    type: header.readUInt32BE(12),
    data: yield header.readUInt32BE(16),
  };
}

/** `dataBytesOf(cookie)` tells how much data a successful simple reply carries. */
export function* parseReply(dataBytesOf) {
  const header = yield 16;
  const cookie = header.readBigUInt64BE(8);
  if (header.readUInt32BE() === 0x67446698) {
    const error = header.readUInt32BE(4);
    return { cookie, error, simple: true, data: yield error === 0 ? dataBytesOf(cookie) : 0 };
  }
  if (header.readUInt32BE() !== 0x668e33ef || header.readUInt16BE(4) !== 1)
    throw new Error('bad reply header');
  const payload = yield (yield 4).readUInt32BE();
  const type = header.readUInt16BE(6);
  if (type === 0 && payload.length === 0) return { cookie, error: 0, data: payload };
  if (type === 1 && payload.length > 8) {
    return { cookie, error: 0, offset: Number(payload.readBigUInt64BE()), data: payload.subarray(8) };
  }
  if (type === 5 && payload.length > 4) {
    const extents = [];
    for (let at = 4; at < payload.length; at += 8)
      extents.push([payload.readUInt32BE(at), payload.readUInt32BE(at + 4)]);
    return { cookie, error: 0, context: payload.readUInt32BE(), extents };
  }
  if (type === 0x8001 && payload.length === 6 + payload.readUInt16BE(4)) {
    return { cookie, error: payload.readUInt32BE(), message: payload.subarray(6).toString() };
  }
  throw new Error(`bad chunk of type ${type}`);
}
