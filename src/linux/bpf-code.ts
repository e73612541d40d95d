/** R0 takes results, R1 to R5 arguments, which a call destroys, and R6 to R9 outlast calls. */
export const [R0, R1, R2, R3, R4, R5, R6, R7, R8, R9, FRAME] = Array.from({ length: 11 }, (_, register) => ({
  register,
}));

type Register = typeof R0;
/** A number is taken as 32 bits with a sign. */
type Operand = Register | number;

export const INSTRUCTION_BYTES = 8;

const OPERATIONS = { '=': 0xb0, '+=': 0x00, '-=': 0x10, '|=': 0x40, '&=': 0x50, '<<=': 0x60, '>>=': 0x70 };
/** All without a sign. */
const CONDITIONS = { '==': 0x10, '>': 0x20, '>=': 0x30, '!=': 0x50, '<=': 0xb0 };
const SIZES = { 1: 0x10, 4: 0x00, 8: 0x18 };
const Opcode = {
  compute: 0x07,
  jump: 0x05,
  load: 0x61,
  store: 0x63,
  atomic: 0xc3,
  wide: 0x18,
  call: 0x85,
  exit: 0x95,
};
const FROM_REGISTER = 0x08;
const ATOMIC_FETCH = 0x01;
const WIDE_IS_MAP_VALUE = { register: 2 };
const PROBE_READ_KERNEL = 113;

export type Size = keyof typeof SIZES;

interface Instruction {
  readonly opcode: number;
  readonly target: Register;
  readonly source: Register;
  /** For a jump, its label. */
  readonly offset: number | string;
  readonly constant: number;
}

/** Assembles a BPF program, so that the host needs no compiler. It has only the instructions that uzram uses. */
export class BpfCode {
  private readonly instructions: Instruction[] = [];
  private readonly labels = new Map<string, number>();

  compute(target: Register, operation: keyof typeof OPERATIONS, operand: Operand): this {
    return this.addWith(Opcode.compute | OPERATIONS[operation], target, operand, 0);
  }

  jumpIf(left: Register, condition: keyof typeof CONDITIONS, right: Operand, label: string): this {
    return this.addWith(Opcode.jump | CONDITIONS[condition], left, right, label);
  }

  jump(label: string): this {
    return this.add(Opcode.jump, R0, R0, label);
  }

  label(name: string): this {
    this.labels.set(name, this.instructions.length);
    return this;
  }

  load(target: Register, size: Size, base: Register, offset: number): this {
    return this.add(Opcode.load | SIZES[size], target, base, offset);
  }

  store(base: Register, offset: number, size: Size, value: Register): this {
    return this.add(Opcode.store | SIZES[size], base, value, offset);
  }

  /** Leaves the old contents in `value`: only in that form does it keep its order with other accesses. */
  atomic(base: Register, offset: number, size: Size, operation: '+=' | '|=', value: Register): this {
    return this.add(Opcode.atomic | SIZES[size], base, value, offset, OPERATIONS[operation] | ATOMIC_FETCH);
  }

  /** The address of a byte of a BpfMemory. */
  addressOf(target: Register, memoryFd: number, offset: number): this {
    return this.add(Opcode.wide, target, WIDE_IS_MAP_VALUE, 0, memoryFd).add(0, R0, R0, 0, offset);
  }

  /** Reads from any kernel address into R0, or jumps if there is nothing there. It is a call. */
  readKernel(size: Size, base: Register, offset: number, failureLabel: string): this {
    this.compute(R3, '=', base).compute(R3, '+=', offset);
    this.compute(R1, '=', FRAME).compute(R1, '+=', -8).compute(R2, '=', size);
    return this.copyFromKernel(failureLabel).load(R0, size, FRAME, -8);
  }

  /** Copies R2 bytes from the kernel address in R3 to R1, or jumps if there is nothing there. It is a call. */
  copyFromKernel(failureLabel: string): this {
    return this.add(Opcode.call, R0, R0, 0, PROBE_READ_KERNEL).jumpIf(R0, '!=', 0, failureLabel);
  }

  /** Ends the program. */
  assemble(): Buffer {
    this.compute(R0, '=', 0).add(Opcode.exit, R0, R0, 0);
    const bytes = Buffer.alloc(this.instructions.length * INSTRUCTION_BYTES);
    this.instructions.forEach(({ opcode, target, source, offset, constant }, index) => {
      const at = index * INSTRUCTION_BYTES;
      bytes[at] = opcode;
      bytes[at + 1] = target.register | (source.register << 4);
      bytes.writeInt16LE(typeof offset === 'number' ? offset : this.indexOf(offset) - index - 1, at + 2);
      bytes.writeInt32LE(constant, at + 4);
    });
    return bytes;
  }

  private indexOf(label: string): number {
    const index = this.labels.get(label);
    if (index === undefined) throw new Error(`the BPF program has no label ${label}`);
    return index;
  }

  private addWith(opcode: number, target: Register, operand: Operand, offset: number | string): this {
    return typeof operand === 'number'
      ? this.add(opcode, target, R0, offset, operand)
      : this.add(opcode | FROM_REGISTER, target, operand, offset);
  }

  private add(
    opcode: number,
    target: Register,
    source: Register,
    offset: number | string,
    constant = 0,
  ): this {
    this.instructions.push({ opcode, target, source, offset, constant });
    return this;
  }
}
