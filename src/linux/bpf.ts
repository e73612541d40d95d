// bpf(2) and closing what it made can wait for memory or for other CPUs, so both are left to a pool thread.
// Only running a routine is not.

import { INSTRUCTION_BYTES } from './bpf-code.js';
import { ErrnoError } from './errno.js';
import { closeOffThread } from './files.js';
import type { Holder } from './holder.js';
import { callOffThread, failureOf, libc, SYSTEM_CALL_NUMBERS } from './libc.js';
import { Region } from './memory.js';

const SYSCALL_NUMBER = SYSTEM_CALL_NUMBERS.bpf[process.arch as 'x64' | 'arm64'];

const Command = { createMap: 0, loadProgram: 5, run: 10, attach: 17 };
const ATTRIBUTE_BYTES = 128;
const ARRAY_MAP = 2;
const MAPPABLE = 1 << 10;
const RAW_TRACEPOINT_PROGRAM = 17;
const TRACING_PROGRAM = 26;
const AT_FUNCTION_ENTRY = 24;
const PROT_READ_WRITE = 0x3;
const MAP_SHARED_FIXED = 0x01 | 0x10;
/** The kernel runs a tracing program only if that is offered under the GPL, among others or alone. */
const LICENSE = 'Dual MIT/GPL';
const LICENSE_BYTES = 16;
const LOG_BYTES = 256 * 1024;

const syscall = libc.func('long syscall(long, long, const void *, long)');
const mmap = libc.func('intptr_t mmap(uintptr_t, size_t, int, int, int, long)');

/** `words` are the 32-bit fields of union bpf_attr by their offsets. A bigint takes two. */
async function bpf(
  command: number,
  words: Record<number, number | bigint>,
  nameAt?: number,
): Promise<number> {
  const attributes = Buffer.alloc(ATTRIBUTE_BYTES);
  for (const [offset, value] of Object.entries(words)) {
    if (typeof value === 'bigint') attributes.writeBigUInt64LE(value, Number(offset));
    else attributes.writeUInt32LE(value, Number(offset));
  }
  if (nameAt !== undefined) attributes.write('uzram', nameAt);
  const result = await callOffThread(
    syscall,
    [SYSCALL_NUMBER, command, attributes, attributes.length],
    (fd) => (fd < 0 ? failureOf('bpf') : fd),
  );
  if (result instanceof Error) throw result;
  return result;
}

/** Zeroed memory that this process shares with BPF programs. It is all there from the start, and never swapped. */
export class BpfMemory {
  private constructor(
    readonly fd: number,
    readonly region: Region,
  ) {}

  static async create(sizeBytes: number): Promise<BpfMemory> {
    const region = new Region(sizeBytes);
    const fd = await bpf(Command.createMap, { 0: ARRAY_MAP, 4: 4, 8: sizeBytes, 12: 1, 16: MAPPABLE }, 28);
    const memory = new BpfMemory(fd, region);
    if (mmap(region.address, sizeBytes, PROT_READ_WRITE, MAP_SHARED_FIXED, fd, 0) !== -1) return memory;
    const failure = failureOf('mmap');
    await memory.close();
    throw failure;
  }

  /** The region reads as zeros from now on. */
  close(): Promise<void> {
    this.region.releaseAll();
    return closeOffThread(this.fd);
  }
}

/** `kind` has the fields that say what sort of program it is. */
async function loadProgram(code: Buffer, kind: Record<number, number>): Promise<number> {
  const logAt = code.length + LICENSE_BYTES;
  const scratch = new Region(logAt + LOG_BYTES);
  const addressOf = (offset: number): bigint => BigInt(scratch.address + offset);
  scratch.bytes.write(LICENSE, code.copy(scratch.bytes));
  const program = {
    4: code.length / INSTRUCTION_BYTES,
    8: addressOf(0),
    16: addressOf(code.length),
  };
  // At this level the log holds the reason for a refusal and a line of statistics, but not every step.
  const log = { 24: 4, 28: LOG_BYTES, 32: addressOf(logAt) };
  try {
    return await bpf(Command.loadProgram, { ...program, ...log, ...kind }, 48);
  } catch (error) {
    const [said] = scratch.bytes.toString('latin1', logAt, scratch.bytes.indexOf(0, logAt)).split('\n');
    if (!(error instanceof ErrnoError) || !said || said.startsWith('verification time')) throw error;
    throw new ErrnoError(error.code, `${error.message} (${said})`);
  } finally {
    scratch.releaseAll();
  }
}

/**
 * Makes the kernel run a program whenever it enters a function, whose arguments R1 then points to, 8 bytes for each.
 * It stops when the holder ends.
 *
 * This process must not be the one to detach it. That waits until every task has slept once, while the worker that
 * frees a dead ublk server's ring spins until that server's exit is through: the two would wait for each other.
 */
export async function runAtEntry(functionId: number, code: Buffer, holder: Holder): Promise<void> {
  const program = await loadProgram(code, { 0: TRACING_PROGRAM, 68: AT_FUNCTION_ENTRY, 108: functionId });
  try {
    await holder.take(await bpf(Command.attach, { 8: program }));
  } finally {
    await closeOffThread(program);
  }
}

/** A program that is attached to nothing, and runs when we say. R1 points to its one argument, of 8 bytes. */
export class BpfRoutine {
  /** The attributes of the call, and then the argument. */
  private readonly call = new Region(ATTRIBUTE_BYTES + 8);

  private constructor(private readonly fd: number) {
    const { bytes, address } = this.call;
    bytes.writeUInt32LE(fd, 0);
    bytes.writeUInt32LE(8, 40);
    bytes.writeBigUInt64LE(BigInt(address + ATTRIBUTE_BYTES), 48);
  }

  static async load(code: Buffer): Promise<BpfRoutine> {
    return new BpfRoutine(await loadProgram(code, { 0: RAW_TRACEPOINT_PROGRAM }));
  }

  /** On this thread, so that nothing else of ours happens meanwhile. */
  run(argument: number): void {
    this.call.bytes.writeUInt32LE(argument, ATTRIBUTE_BYTES);
    if (syscall(SYSCALL_NUMBER, Command.run, this.call.bytes, ATTRIBUTE_BYTES) < 0) throw failureOf('bpf');
  }

  close(): Promise<void> {
    this.call.releaseAll();
    return closeOffThread(this.fd);
  }
}
