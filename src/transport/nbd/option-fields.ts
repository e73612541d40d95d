import {
  GREETING_MAGIC,
  HandshakeFlag,
  MAX_STRING_BYTES,
  OPTION_MAGIC,
  OPTION_REPLY_MAGIC,
  OptionError,
} from './protocol.js';

export const HANDSHAKE_FLAGS = HandshakeFlag.fixedNewstyle | HandshakeFlag.noZeroes;
export const GREETING = Buffer.concat([
  uint64(GREETING_MAGIC),
  uint64(OPTION_MAGIC),
  uint16(HANDSHAKE_FLAGS),
]);

/** An option's error reply, with a message that clients show to their user. */
export class OptionRefusal extends Error {
  constructor(
    readonly replyType: number,
    message: string,
  ) {
    super(message);
  }
}

/** Reads an option's data field by field, and refuses the option when the lengths do not add up. */
export class OptionFields {
  private at = 0;

  constructor(private readonly data: Buffer) {}

  uint16(): number {
    return this.take(2).readUInt16BE();
  }

  uint32(): number {
    return this.take(4).readUInt32BE();
  }

  string(sizeBytes = this.uint32()): string {
    const bytes = this.take(sizeBytes);
    if (sizeBytes <= MAX_STRING_BYTES) return bytes.toString();
    throw new OptionRefusal(OptionError.tooBig, `a string may be at most ${MAX_STRING_BYTES} bytes long`);
  }

  list<Item>(count: number, readItem: () => Item): Item[] {
    const items: Item[] = [];
    while (items.length < count) items.push(readItem());
    return items;
  }

  end(): void {
    if (this.at < this.data.length)
      throw new OptionRefusal(OptionError.invalid, 'the option has excess data');
  }

  private take(sizeBytes: number): Buffer {
    if (sizeBytes > this.data.length - this.at)
      throw new OptionRefusal(OptionError.invalid, 'the option is cut short');
    return this.data.subarray(this.at, (this.at += sizeBytes));
  }
}

export function encodeOptionReply(option: number, type: number, ...parts: Buffer[]): Buffer {
  const data = Buffer.concat(parts);
  return Buffer.concat([uint64(OPTION_REPLY_MAGIC), uint32(option), uint32(type), uint32(data.length), data]);
}

export function uint16(value: number): Buffer {
  return uint64(value).subarray(6);
}

export function uint32(value: number): Buffer {
  return uint64(value).subarray(4);
}

export function uint64(value: number | bigint): Buffer {
  const bytes = Buffer.allocUnsafe(8);
  bytes.writeBigUInt64BE(BigInt(value));
  return bytes;
}
