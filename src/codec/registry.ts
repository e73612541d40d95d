import { ErrnoError, messageOf } from '../linux/errno.js';
import type { Algorithm, Codec, CodecSpec, Implementation } from './codec.js';
import { deflate } from './deflate.js';
import { lz4, lz4hc } from './lz4.js';
import { lzo } from './lzo.js';
import { zstd } from './zstd.js';

/** In the order of the kernel's list. */
const ALGORITHMS: readonly Algorithm[] = [lzo, lz4, lz4hc, zstd, deflate];

export const DEFAULT_CODEC = lz4.name;

/** Each library is looked for once per thread, when it is first needed. */
const loaded = new Map<Algorithm, Implementation | ErrnoError>();

function load(algorithm: Algorithm): Implementation | ErrnoError {
  let result = loaded.get(algorithm);
  if (result) return result;
  try {
    result = algorithm.load();
  } catch (error) {
    const cause = algorithm.requiredPackage
      ? `it needs the package ${algorithm.requiredPackage}`
      : messageOf(error).split('\n')[0];
    result = new ErrnoError('EINVAL', `${algorithm.name} is not available: ${cause}`);
  }
  loaded.set(algorithm, result);
  return result;
}

function isAvailable(algorithm: Algorithm): boolean {
  return algorithm.requiredPackage === undefined || !(load(algorithm) instanceof ErrnoError);
}

function findAlgorithm(text: string): Algorithm | undefined {
  const wanted = text.trim().toLowerCase();
  return ALGORITHMS.find(({ name, aliases }) => name === wanted || aliases?.includes(wanted));
}

export function availableCodecNames(): string[] {
  return ALGORITHMS.filter(isAvailable).map(({ name }) => name);
}

/** The listed name for a name or alias in any letter case; undefined if it is unknown or its library is absent. */
export function resolveCodecName(text: string): string | undefined {
  const algorithm = findAlgorithm(text);
  return algorithm && isAvailable(algorithm) ? algorithm.name : undefined;
}

function implementationFor({ name, level, dictionary }: CodecSpec): Implementation {
  const algorithm = findAlgorithm(name);
  if (!algorithm) {
    throw new ErrnoError(
      'EINVAL',
      `unknown algorithm "${name}"; choose from ${availableCodecNames().join(', ')}`,
    );
  }
  const implementation = load(algorithm);
  if (implementation instanceof ErrnoError) throw implementation;
  const { library, lowestLevel, highestLevel } = implementation;
  if (level !== undefined && !(Number.isInteger(level) && level >= lowestLevel && level <= highestLevel)) {
    const levels =
      lowestLevel === highestLevel ? `only level ${lowestLevel}` : `levels ${lowestLevel} to ${highestLevel}`;
    throw new ErrnoError('EINVAL', `${algorithm.name} (${library}) takes ${levels}, not ${level}`);
  }
  if (dictionary?.length === 0)
    throw new ErrnoError('EINVAL', `the dictionary for ${algorithm.name} is empty`);
  return implementation;
}

/** Throws EINVAL for an algorithm, level or dictionary that cannot be used. */
export function createCodec(spec: CodecSpec): Codec {
  const implementation = implementationFor(spec);
  try {
    return implementation.create(spec);
  } catch (error) {
    if (error instanceof ErrnoError) throw error;
    throw new ErrnoError('EINVAL', `cannot set ${spec.name} up: ${messageOf(error)}`);
  }
}

/** Throws whatever `createCodec` would. Only the library can judge a dictionary, so that takes a trial. */
export function checkCodecSpec(spec: CodecSpec): void {
  if (spec.dictionary) createCodec(spec).dispose();
  else implementationFor(spec);
}

export interface CodecLibrary {
  readonly codec: string;
  /** Undefined when it cannot be loaded; `problem` then says why. */
  readonly library?: string;
  readonly problem?: string;
  readonly requiredPackage?: string;
}

/** Loads every library, and tells what came of it. */
export function probeCodecLibraries(): CodecLibrary[] {
  return ALGORITHMS.map((algorithm) => {
    const result = load(algorithm);
    const outcome = result instanceof ErrnoError ? { problem: result.message } : { library: result.library };
    return { codec: algorithm.name, requiredPackage: algorithm.requiredPackage, ...outcome };
  });
}
