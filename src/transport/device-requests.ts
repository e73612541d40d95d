import {
  type BlockDevice,
  type Operation,
  Outcome,
  type RangeOperation,
  type Transfers,
} from '../device/block-device.js';
import type { Address } from '../linux/memory.js';

/** One client's way to its device. An exception there fails the requests concerned with EIO, and no others. */
export class DeviceRequests {
  /** Requests on the device's slow path. */
  waitingCount = 0;

  constructor(
    private readonly device: BlockDevice,
    private readonly reportFault: (error: unknown) => void,
  ) {}

  /** Sets the outcome of each transfer of a run. Park the deferred ones, in order, before any other call. */
  run(operation: 'read' | 'write', transfers: Transfers): void {
    try {
      if (operation === 'read') this.device.read(transfers);
      else this.device.write(transfers);
    } catch (error) {
      transfers.outcomes.fill(Outcome.ioError);
      this.reportFault(error);
    }
  }

  clear(operation: RangeOperation, offset: number, length: number): Outcome {
    try {
      return this.device.clear(operation, offset, length);
    } catch (error) {
      this.reportFault(error);
      return Outcome.ioError;
    }
  }

  /** Hands a request to the slow path, and answers it when it ends. Rejects only if `answer` throws. */
  async park(
    operation: Operation,
    offset: number,
    length: number,
    address: Address,
    answer: (outcome: Outcome) => void,
  ): Promise<void> {
    this.waitingCount++;
    const outcome = await new Promise<Outcome>((resolve) =>
      resolve(this.device.enqueue(operation, offset, length, address)),
    ).catch((error: unknown) => {
      this.reportFault(error);
      return Outcome.ioError;
    });
    this.waitingCount--;
    answer(outcome);
  }
}
