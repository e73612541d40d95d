import { closeSync, openSync, readSync } from 'node:fs';
import { setImmediate as letOthersRun } from 'node:timers/promises';

const MAGIC_AND_VERSION = 0x01eb9f;
const WINDOW_BYTES = 16 * 1024;
const MAX_NAME_BYTES = 256;
/** Only every so many types' positions are kept. The others are found by stepping on from there. */
const TYPES_PER_LANDMARK = 512;
const TYPE_BYTES = 12;
const INT_SIGNED = 1 << 24;

const Kind = { int: 1, pointer: 2, struct: 4, union: 5, typedef: 8, restrict: 11, function: 12, tag: 18 };
/** By kind: the bytes that follow every type of it, and those that follow for each of its members. */
const EXTRA_BYTES = [0, 4, 0, 12, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 4, 0, 0, 4, 0, 0];
const MEMBER_BYTES = [0, 0, 0, 0, 12, 12, 8, 0, 0, 0, 0, 0, 0, 8, 0, 12, 0, 0, 0, 12];

interface KernelFunction {
  /** What the kernel knows it by when a BPF program is attached. */
  readonly id: number;
  /** Such as `void (i32 type, file *source, {u64 val} entry)`: without typedefs, and alike for every compiler. */
  readonly signature: string;
}

interface KernelField {
  readonly offset: number;
  /** Written as in a signature. */
  readonly type: string;
}

/** The kernel's description of its own functions and structures. It has megabytes, so it is read through a window. */
export class Btf {
  private readonly window = Buffer.alloc(WINDOW_BYTES);
  private windowStart = 0;
  private windowEnd = 0;
  private namesStart = 0;
  private readonly landmarks: number[] = [];
  /** Type numbers, by kind and name. */
  private readonly found = new Map<string, number[]>();

  private constructor(private readonly fd: number) {}

  /** Only the functions and structures in `names` can be looked up, and only until `use` returns. */
  static async read<Result>(
    path: string,
    names: readonly string[],
    use: (btf: Btf) => Result,
  ): Promise<Result> {
    const btf = new Btf(openSync(path, 'r'));
    try {
      await btf.scan(names);
      return use(btf);
    } finally {
      closeSync(btf.fd);
    }
  }

  /** Undefined unless exactly one function has this name. */
  findFunction(name: string): KernelFunction | undefined {
    const id = this.onlyType(Kind.function, name);
    if (id === undefined) return undefined;
    const prototype = this.positionOf(this.wordAt(this.positionOf(id) + 8));
    const result = this.describe(this.wordAt(prototype + 8));
    return { id, signature: `${result} (${this.describeMembers(prototype)})` };
  }

  findField(structName: string, fieldName: string): KernelField | undefined {
    const id = this.onlyType(Kind.struct, structName);
    return id === undefined ? undefined : this.findFieldIn(this.positionOf(id), fieldName);
  }

  private onlyType(kind: number, name: string): number | undefined {
    const ids = this.found.get(`${kind} ${name}`);
    return ids?.length === 1 ? ids[0] : undefined;
  }

  private findFieldIn(struct: number, name: string): KernelField | undefined {
    for (const member of this.membersOf(struct)) {
      const [memberName, type, bits] = [
        this.nameAt(member),
        this.wordAt(member + 4),
        this.wordAt(member + 8),
      ];
      // The top byte holds the width of a bit field.
      if (bits % 8 !== 0 || bits >>> 24 !== 0) continue;
      if (memberName === name) return { offset: bits / 8, type: this.describe(type) };
      const inner = memberName === '' ? this.resolve(type) : undefined;
      const field = inner !== undefined && this.hasFields(inner) && this.findFieldIn(inner, name);
      if (field) return { ...field, offset: bits / 8 + field.offset };
    }
    return undefined;
  }

  private describe(id: number): string {
    const type = this.resolve(id);
    if (type === undefined) return 'void';
    const sizeOrTarget = this.wordAt(type + 8);
    if (this.kindAt(type) === Kind.pointer) return `${this.describe(sizeOrTarget)} *`;
    if (this.kindAt(type) !== Kind.int)
      return this.nameAt(type) || (this.hasFields(type) ? `{${this.describeMembers(type)}}` : '?');
    return `${this.wordAt(type + TYPE_BYTES) & INT_SIGNED ? 'i' : 'u'}${sizeOrTarget * 8}`;
  }

  private describeMembers(type: number): string {
    const members = this.membersOf(type).map(
      (at) => `${this.describe(this.wordAt(at + 4))} ${this.nameAt(at)}`,
    );
    return members.join(', ').replaceAll('* ', '*');
  }

  /** The position of a type, past its typedefs and qualifiers. Undefined for void. */
  private resolve(id: number): number | undefined {
    if (id === 0) return undefined;
    const type = this.positionOf(id);
    const kind = this.kindAt(type);
    const isAlias = (kind >= Kind.typedef && kind <= Kind.restrict) || kind === Kind.tag;
    return isAlias ? this.resolve(this.wordAt(type + 8)) : type;
  }

  private async scan(names: readonly string[]): Promise<void> {
    if ((this.wordAt(0) & 0xffffff) !== MAGIC_AND_VERSION) throw new Error('it is not BTF of version 1');
    const [headerBytes, typesAt, typesBytes, namesAt, namesBytes] = [4, 8, 12, 16, 20].map((at) =>
      this.wordAt(at),
    );
    this.namesStart = headerBytes + namesAt;
    const wanted = await this.findNames(names, this.namesStart + namesBytes);
    const end = headerBytes + typesAt + typesBytes;
    for (let type = headerBytes + typesAt, id = 1; type < end; type = this.typeAfter(type), id++) {
      if (id % TYPES_PER_LANDMARK === 1) {
        this.landmarks.push(type);
        await letOthersRun();
      }
      const name = wanted.get(this.wordAt(type));
      if (name === undefined) continue;
      const key = `${this.kindAt(type)} ${name}`;
      this.found.set(key, [...(this.found.get(key) ?? []), id]);
    }
  }

  /** The names by their offsets, which is how types refer to them. */
  private async findNames(names: readonly string[], end: number): Promise<Map<number, string>> {
    const offsets = new Map<number, string>();
    for (let start = this.namesStart; start < end; start += WINDOW_BYTES - MAX_NAME_BYTES) {
      this.moveWindow(start);
      const text = this.window.subarray(0, Math.min(end, this.windowEnd) - start);
      for (const name of names) {
        for (let at = -1; (at = text.indexOf(`\0${name}\0`, at + 1, 'latin1')) >= 0;)
          offsets.set(start + at + 1 - this.namesStart, name);
      }
      await letOthersRun();
    }
    return offsets;
  }

  private positionOf(id: number): number {
    let type = this.landmarks[Math.floor((id - 1) / TYPES_PER_LANDMARK)] as number | undefined;
    if (type === undefined) throw new Error(`it has no type ${id}`);
    for (let steps = (id - 1) % TYPES_PER_LANDMARK; steps > 0; steps--) type = this.typeAfter(type);
    return type;
  }

  private typeAfter(type: number): number {
    const kind = this.kindAt(type);
    if (kind === 0 || kind >= EXTRA_BYTES.length)
      throw new Error(`it has a type of the unknown kind ${kind}`);
    return type + TYPE_BYTES + EXTRA_BYTES[kind] + MEMBER_BYTES[kind] * this.memberCountAt(type);
  }

  private membersOf(type: number): number[] {
    const memberBytes = MEMBER_BYTES[this.kindAt(type)];
    return Array.from({ length: this.memberCountAt(type) }, (_, at) => type + TYPE_BYTES + at * memberBytes);
  }

  private hasFields(type: number): boolean {
    return this.kindAt(type) === Kind.struct || this.kindAt(type) === Kind.union;
  }

  private kindAt(type: number): number {
    return (this.wordAt(type + 4) >>> 24) & 0x7f;
  }

  private memberCountAt(type: number): number {
    return this.wordAt(type + 4) & 0xffffff;
  }

  /** The name of the type or member at this position. */
  private nameAt(position: number): string {
    const start = this.namesStart + this.wordAt(position);
    this.moveWindow(start, MAX_NAME_BYTES);
    return this.window.toString('latin1', 0, this.windowEnd - start).split('\0', 1)[0];
  }

  private wordAt(position: number): number {
    if (position < this.windowStart || position + 4 > this.windowEnd) this.moveWindow(position);
    if (position + 4 > this.windowEnd) throw new Error('it is cut short');
    return this.window.readUInt32LE(position - this.windowStart);
  }

  /** sysfs gives one page for each read. */
  private moveWindow(start: number, sizeBytes = WINDOW_BYTES): void {
    let filled = 0;
    for (let got = 1; got > 0 && filled < sizeBytes; filled += got)
      got = readSync(this.fd, this.window, filled, sizeBytes - filled, start + filled);
    this.windowStart = start;
    this.windowEnd = start + filled;
  }
}
