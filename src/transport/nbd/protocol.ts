// The numbers of https://github.com/NetworkBlockDevice/nbd/blob/master/doc/proto.md. All travel big-endian.

export const GREETING_MAGIC = 0x4e42444d41474943n;
export const OPTION_MAGIC = 0x49484156454f5054n;
export const OPTION_REPLY_MAGIC = 0x3e889045565a9n;
export const REQUEST_MAGIC = 0x25609513;
export const SIMPLE_REPLY_MAGIC = 0x67446698;
export const CHUNK_MAGIC = 0x668e33ef;

export const OPTION_HEADER_BYTES = 16;
export const REQUEST_BYTES = 28;
export const SIMPLE_REPLY_BYTES = 16;
export const CHUNK_HEADER_BYTES = 20;
export const MAX_STRING_BYTES = 4096;

export const HandshakeFlag = { fixedNewstyle: 1, noZeroes: 2 } as const;

export const Option = {
  exportName: 1,
  abort: 2,
  list: 3,
  startTls: 5,
  info: 6,
  go: 7,
  structuredReply: 8,
  listMetaContext: 9,
  setMetaContext: 10,
  /** Our own. With it the TLS process says whom it passes on: whether they have shown a key, then their address. */
  tlsPeer: 0x757a0001,
} as const;

export const OptionReply = { ack: 1, server: 2, info: 3, metaContext: 4 } as const;

export const OptionError = {
  unsupported: 0x80000001,
  policy: 0x80000002,
  invalid: 0x80000003,
  tlsRequired: 0x80000005,
  unknownExport: 0x80000006,
  tooBig: 0x80000009,
} as const;

export const Info = { export: 0, name: 1, blockSize: 3 } as const;

export const ExportFlag = {
  hasFlags: 1 << 0,
  flush: 1 << 2,
  forceUnitAccess: 1 << 3,
  trim: 1 << 5,
  writeZeroes: 1 << 6,
  dontFragment: 1 << 7,
  multiConnection: 1 << 8,
  cache: 1 << 10,
  fastZero: 1 << 11,
} as const;

export const Command = {
  read: 0,
  write: 1,
  disconnect: 2,
  flush: 3,
  trim: 4,
  cache: 5,
  writeZeroes: 6,
  blockStatus: 7,
} as const;

export const CommandFlag = {
  forceUnitAccess: 1 << 0,
  noHole: 1 << 1,
  dontFragment: 1 << 2,
  oneExtent: 1 << 3,
  fastZero: 1 << 4,
} as const;

export const CHUNK_FLAG_DONE = 1;
export const ChunkType = { none: 0, data: 1, blockStatus: 5, error: 0x8001 } as const;

export const ReplyError = { ioError: 5, invalid: 22, noSpace: 28 } as const;

export const ALLOCATION_CONTEXT = 'base:allocation';
/** The server chooses this number. */
export const ALLOCATION_CONTEXT_ID = 1;
export const AllocationFlag = { hole: 1, zero: 2 } as const;
