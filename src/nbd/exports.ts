import type { BlockDevice } from '../device/block-device.js';
import { OptionRefusal } from './option-fields.js';
import { OptionError } from './protocol.js';

export interface Exports {
  names(): string[];
  /** The empty name stands for the default export. */
  find(name: string): BlockDevice | undefined;
}

export interface Export {
  /** As listed, even if the client asked for the default. */
  readonly name: string;
  readonly device: BlockDevice;
}

const MAX_QUOTED_LENGTH = 64;
const MAX_SUGGESTED_NAMES = 16;

/** Clients that list the exports go on to ask about each, and give up at the first refusal. */
export function readyExportNames(exports: Exports): string[] {
  return exports.names().filter((name) => (exports.find(name)?.sizeBytes ?? 0) > 0);
}

/** Finds an export that is ready for clients, or refuses the option with advice. */
export function findReadyExport(exports: Exports, askedName: string): Export {
  const device = exports.find(askedName);
  const names = exports.names();
  if (device === undefined) {
    const asked =
      askedName === '' ? 'default export' : `export ${JSON.stringify(askedName.slice(0, MAX_QUOTED_LENGTH))}`;
    const known =
      names.slice(0, MAX_SUGGESTED_NAMES).join(', ') + (names.length > MAX_SUGGESTED_NAMES ? ', ...' : '');
    throw new OptionRefusal(
      OptionError.unknownExport,
      `there is no ${asked}; the exports are: ${known || 'none'}`,
    );
  }
  const name = askedName || (names.find((listed) => exports.find(listed) === device) ?? '');
  if (device.sizeBytes > 0) return { name, device };
  throw new OptionRefusal(
    OptionError.unknownExport,
    `${name} has no size yet: write its disksize first, for example with "uzram set ${name} disksize 1G"`,
  );
}
