import { constants } from 'node:os';

export type ErrnoCode = keyof typeof constants.errno;

/** A refusal or failure with the errno that the kernel would give, and a sentence that names its cause. */
export class ErrnoError extends Error {
  readonly code: ErrnoCode;

  constructor(code: ErrnoCode, message: string) {
    super(message);
    this.name = 'ErrnoError';
    this.code = code;
  }
}

export function errnoCodeOfNumber(errno: number): ErrnoCode {
  const codes = Object.keys(constants.errno) as ErrnoCode[];
  return codes.find((code) => constants.errno[code] === errno) ?? 'EIO';
}

/** The errno name that an ErrnoError or one of Node's system errors carries. */
export function errnoCodeOf(error: unknown): ErrnoCode | undefined {
  const code = (error as { code?: unknown } | null | undefined)?.code;
  return typeof code === 'string' && Object.hasOwn(constants.errno, code) ? (code as ErrnoCode) : undefined;
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}
