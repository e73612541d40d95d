import { type Codec, type CodecSpec, outputBoundBytes } from '../../codec/codec.js';
import type { Address } from '../../linux/memory.js';

/** Inputs of one size, to be compressed to `target`, `outputBoundBytes(sourceBytes)` apart. */
export interface BackgroundJob {
  readonly sources: readonly Address[];
  readonly sourceBytes: number;
  readonly target: Address;
}

export type Order =
  | { readonly kind: 'open'; readonly codecId: number; readonly spec: CodecSpec }
  | { readonly kind: 'close'; readonly codecId: number }
  | { readonly kind: 'compress'; readonly codecId: number; readonly job: BackgroundJob };

/** A compress order's sizes, or no sizes if the worker could not do it. */
export type Report = { readonly kind: 'ready' } | { readonly kind: 'compressed'; readonly sizes?: number[] };

export function runBackgroundJob(codec: Codec, { sources, sourceBytes, target }: BackgroundJob): number[] {
  const strideBytes = outputBoundBytes(sourceBytes);
  return sources.map((source, item) => codec.compress(source, sourceBytes, target + item * strideBytes));
}
