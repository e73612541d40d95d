import type { CodecSpec } from '../codec/codec.js';
import { availableCodecNames, checkCodecSpec, resolveCodecName } from '../codec/registry.js';
import { ErrnoError } from '../linux/errno.js';
import { PAGE_BYTES } from '../linux/memory.js';
import { poolNames } from '../pool/drivers.js';
import { MAX_PRIORITY } from './device.js';
import { Settings } from './settings.js';

function checkWhole(what: string, value: number, min: number, max = Number.MAX_SAFE_INTEGER): number {
  if (Number.isInteger(value) && value >= min && value <= max) return value;
  const range = max === Number.MAX_SAFE_INTEGER ? `${min} or more` : `${min} to ${max}`;
  throw new ErrnoError('EINVAL', `${what} must be a whole number, ${range}, not ${value}`);
}

/** The half of a device that holds its settings, and refuses values and moments that are wrong for them. */
export abstract class ConfigurableDevice {
  protected settings = new Settings();

  constructor(readonly name: string) {}

  /** Whether the device has a size, or is about to. */
  protected abstract get committed(): boolean;

  get codecs(): readonly (CodecSpec | undefined)[] {
    return this.settings.codecs;
  }

  get poolName(): string {
    return this.settings.poolName;
  }

  get backingPath(): string | undefined {
    return this.settings.backingFile?.path;
  }

  get compressedWriteback(): boolean {
    return this.settings.compressedWriteback;
  }

  get memoryLimitBytes(): number {
    return this.settings.memoryLimitBytes;
  }

  set memoryLimitBytes(sizeBytes: number) {
    this.settings.memoryLimitBytes =
      Math.ceil(checkWhole('mem_limit', sizeBytes, 0) / PAGE_BYTES) * PAGE_BYTES;
  }

  get writebackLimit(): number {
    return this.settings.writebackLimit;
  }

  set writebackLimit(blocks: number) {
    this.settings.writebackLimit = checkWhole('writeback_limit', blocks, 0);
  }

  get writebackLimitEnabled(): boolean {
    return this.settings.writebackLimitEnabled;
  }

  set writebackLimitEnabled(enabled: boolean) {
    this.settings.writebackLimitEnabled = enabled;
  }

  get writebackBatchSize(): number {
    return this.settings.writebackBatchSize;
  }

  set writebackBatchSize(blocks: number) {
    this.settings.writebackBatchSize = checkWhole('writeback_batch_size', blocks, 1);
  }

  /** Another algorithm starts from its own defaults, since a level means something else to each. */
  setAlgorithm(priority: number, text: string): void {
    checkWhole('priority', priority, 0, MAX_PRIORITY);
    const name = resolveCodecName(text);
    if (name === undefined) {
      throw new ErrnoError(
        'EINVAL',
        `unknown algorithm "${text}"; choose from ${availableCodecNames().join(', ')}`,
      );
    }
    this.refuseOnceSized('the algorithm');
    if (this.settings.codecs[priority]?.name !== name) this.settings.codecs[priority] = { name };
  }

  setAlgorithmParameters(priority: number, parameters: Omit<CodecSpec, 'name'>): void {
    checkWhole('priority', priority, 0, MAX_PRIORITY);
    this.refuseOnceSized("an algorithm's parameters");
    const name = this.settings.codecs[priority]?.name;
    if (name === undefined) {
      throw new ErrnoError('EINVAL', `priority ${priority} has no algorithm; write recomp_algorithm first`);
    }
    const spec = { ...parameters, name };
    checkCodecSpec(spec);
    this.settings.codecs[priority] = spec;
  }

  setPool(text: string): void {
    const name = text.toLowerCase();
    if (!poolNames.includes(name)) {
      throw new ErrnoError('EINVAL', `unknown allocator "${text}"; choose from ${poolNames.join(', ')}`);
    }
    this.refuseOnceSized('the allocator');
    this.settings.poolName = name;
  }

  setCompressedWriteback(enabled: boolean): void {
    this.refuseOnceSized('compressed_writeback');
    this.settings.compressedWriteback = enabled;
  }

  protected refuseOnceSized(what: string): void {
    if (!this.committed) return;
    throw new ErrnoError(
      'EBUSY',
      `cannot change ${what} while ${this.name} has a size; write 1 to reset first`,
    );
  }
}
