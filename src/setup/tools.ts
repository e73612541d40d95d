import { execFile } from 'node:child_process';
import { setTimeout as sleep } from 'node:timers/promises';
import { findControlPath, findControlSocketPath } from '../config/paths.js';
import { ControlClient, DaemonUnreachableError } from '../control/socket/client.js';
import { errnoCodeOf } from '../linux/errno.js';
import { tryLockFile } from '../linux/files.js';

export type Say = (sentence: string) => void;

const PACKAGES: Readonly<Record<string, string>> = {
  'nbd-client': 'nbd-client',
  modprobe: 'kmod',
  swapon: 'mount',
  swapoff: 'mount',
  mount: 'mount',
  umount: 'mount',
  'mkfs.ext2': 'e2fsprogs',
  'mkfs.ext3': 'e2fsprogs',
  'mkfs.ext4': 'e2fsprogs',
  rsync: 'rsync',
  resize2fs: 'e2fsprogs',
  btrfs: 'btrfs-progs',
  xfs_growfs: 'xfsprogs',
  'mkfs.btrfs': 'btrfs-progs',
  'mkfs.f2fs': 'f2fs-tools',
  'mkfs.vfat': 'dosfstools',
  'mkfs.xfs': 'xfsprogs',
};

/** sudo, cron and su often leave the administrator's folders out of PATH. */
export function toolEnvironment(): NodeJS.ProcessEnv {
  return { ...process.env, PATH: `${process.env.PATH ?? '/usr/bin:/bin'}:/usr/sbin:/sbin`, LC_ALL: 'C' };
}

/** Runs a system tool and returns its output. An error names the tool and quotes its last lines. Its `cause` has all. */
export function runTool(tool: string, args: readonly string[], goodStatuses = [0]): Promise<string> {
  return new Promise((resolve, reject) => {
    execFile(tool, args, { env: toolEnvironment() }, (error, stdout, stderr) => {
      if (!error || goodStatuses.includes(Number(error.code ?? NaN))) return resolve(stdout);
      if (error.code === 'ENOENT') {
        const name = PACKAGES[tool] ?? (tool.startsWith('mkfs.') ? 'that has it' : 'util-linux');
        return reject(new Error(`${tool} is not installed: install the package ${name}`));
      }
      const said = (stderr.trim() || stdout.trim()).split('\n').slice(-4).join('; ');
      const cause = error.signal ? `it was killed by ${error.signal}` : said || `status ${error.code}`;
      reject(new Error(`${[tool, ...args].join(' ')} failed: ${cause}`, { cause: stderr.trim() || cause }));
    }).stdin?.end();
  });
}

const LOCK_PATH = '/run/uzram-swap.lock';
const RETRY_MS = 100;

/** Runs one swapon or swapoff on the host at a time. Two at once could attach one export twice, and swap on both. */
export const withHostLock = <Result>(work: () => Promise<Result>): Promise<Result> =>
  withLock(LOCK_PATH, work);

/** The lock ends with its process. */
export async function withLock<Result>(path: string, work: () => Promise<Result>): Promise<Result> {
  let lock = await tryLockFile(path);
  for (; lock === undefined; lock = await tryLockFile(path)) await sleep(RETRY_MS);
  try {
    return await work();
  } finally {
    await lock.release();
  }
}

/** For the daemon on this NBD socket. Never for its own serving thread. */
export function controlClientOf(socketPath: string): ControlClient {
  return new ControlClient(findControlSocketPath(findControlPath(socketPath)));
}

/** Whether the daemon has answered that it lacks a call, as one from before ublk does. */
export const isUnknownCall = (error: unknown): boolean =>
  errnoCodeOf(error) === 'EPROTO' && !(error instanceof DaemonUnreachableError);

/** What that daemon says of itself. */
export async function askDaemon<Description>(socketPath: string): Promise<Description> {
  return (await controlClientOf(socketPath).snapshot<Description>()).daemon;
}
