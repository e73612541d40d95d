import type { Logger } from 'pino';
import type { WriteContext } from './attributes/attribute.js';
import { asErrnoError, type ControlFile } from './control-file.js';
import type { DeviceRegistry } from './device-registry.js';
import { quote } from './values.js';

export type ControlMode = 'fuse' | 'files';

export interface FrontOptions {
  /** Absolute, and free of symbolic links. */
  readonly directory: string;
  readonly registry: DeviceRegistry;
  readonly log: Logger;
  /** Whether other users may enter it, and read what `public-view.ts` lists. */
  readonly isPublic: boolean;
  /** Called when the front has stopped working and should be replaced. */
  readonly onLost: (cause: string) => void;
}

/** One way of showing the attributes as a directory. */
export interface DirectoryFront {
  readonly mode: ControlMode;
  /** Resolves once what was written so far in a directory, such as `zram0`, has been carried out. */
  catchUp?(name: string): Promise<void>;
  /** Resolves once a directory shows a change that was made by other means. */
  refresh?(name: string): Promise<void>;
  close(): Promise<void>;
}

/** A user's write, which leaves a line in the log if it is refused. */
export async function writeAndLog(
  file: ControlFile,
  value: string,
  context: WriteContext,
  log: Logger,
): Promise<void> {
  const what = `${quote(value.trim())} to ${file.path}`;
  try {
    await file.write(value, context);
    log.debug(`wrote ${what}`);
  } catch (error) {
    const { code, message } = asErrnoError(error);
    if (code === 'EINTR') log.info(`stopped writing ${what}`);
    else log.warn(`refused to write ${what}: ${message} (${code})`);
    throw error;
  }
}
