/** One line of /proc/PID/mountinfo. */
export interface MountEntry {
  /** `major:minor`. */
  readonly deviceNumber: string;
  readonly mountPoint: string;
  readonly type: string;
  readonly source: string;
  readonly fileSystemOptions: readonly string[];
}

/** One line of /proc/swaps. */
export interface SwapEntry {
  readonly path: string;
  readonly sizeBytes: number;
  readonly usedBytes: number;
  readonly priority: number;
}

/** The kernel writes blanks and backslashes in paths as octal escapes. */
function unescapePath(text: string): string {
  return text.replace(/\\([0-7]{3})/g, (_, octal: string) => String.fromCharCode(parseInt(octal, 8)));
}

export function parseMountInfo(text: string): MountEntry[] {
  return text.split('\n').flatMap((line) => {
    const fields = line.split(' ');
    const separator = fields.indexOf('-', 6);
    if (separator < 0) return [];
    const [type, source = '', options = ''] = fields.slice(separator + 1);
    return {
      deviceNumber: fields[2],
      mountPoint: unescapePath(fields[4]),
      type,
      source: unescapePath(source),
      fileSystemOptions: options.split(',').map(unescapePath),
    };
  });
}

export function parseSwaps(text: string): SwapEntry[] {
  const rows = text.split('\n').map((line) => line.split(/\s+/));
  return rows
    .slice(1)
    .filter((fields) => fields.length >= 5)
    .map(([path, , sizeKiB, usedKiB, priority]) => ({
      path: unescapePath(path),
      sizeBytes: Number(sizeKiB) * 1024,
      usedBytes: Number(usedKiB) * 1024,
      priority: Number(priority),
    }));
}
