import { createRequire } from 'node:module';
import type * as Lz4Napi from 'lz4-napi';
import { copyMemory, Region } from '../linux/memory.js';
import {
  type Codec,
  type CodecSpec,
  type Implementation,
  MAX_INPUT_BYTES,
  outputBoundBytes,
} from './codec.js';

/** The module puts the original size before each block. We leave it out, which gives liblz4's format. */
const SIZE_PREFIX_BYTES = 4;

function create(library: typeof Lz4Napi, spec: CodecSpec): Codec {
  const dictionary = spec.dictionary && Buffer.from(spec.dictionary);
  const scratch = new Region(SIZE_PREFIX_BYTES + outputBoundBytes(MAX_INPUT_BYTES));
  return {
    compress(source, sourceBytes, target) {
      copyMemory(scratch.address, source, sourceBytes);
      const prefixed = library.compressSync(scratch.bytes.subarray(0, sourceBytes), dictionary);
      const blockBytes = prefixed.copy(scratch.bytes, 0, SIZE_PREFIX_BYTES);
      copyMemory(target, scratch.address, blockBytes);
      return blockBytes;
    },
    decompress(source, sourceBytes, target, targetBytes) {
      if (SIZE_PREFIX_BYTES + sourceBytes > scratch.sizeBytes) return false;
      scratch.bytes.writeUInt32LE(targetBytes);
      copyMemory(scratch.address + SIZE_PREFIX_BYTES, source, sourceBytes);
      try {
        const plain = library.uncompressSync(
          scratch.bytes.subarray(0, SIZE_PREFIX_BYTES + sourceBytes),
          dictionary,
        );
        if (plain.length !== targetBytes) return false;
        copyMemory(target, scratch.address, plain.copy(scratch.bytes));
        return true;
      } catch {
        return false;
      }
    },
    dispose: () => scratch.releaseAll(),
  };
}

/** lz4 for hosts without liblz4. It allocates a Buffer for each call, and has no acceleration. */
export function loadLz4Napi(): Implementation {
  const library = createRequire(import.meta.url)('lz4-napi') as typeof Lz4Napi;
  return { library: 'lz4-napi', lowestLevel: 1, highestLevel: 1, create: (spec) => create(library, spec) };
}
