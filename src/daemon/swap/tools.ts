import { execFile } from 'node:child_process';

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
  'mkfs.btrfs': 'btrfs-progs',
  'mkfs.f2fs': 'f2fs-tools',
  'mkfs.vfat': 'dosfstools',
  'mkfs.xfs': 'xfsprogs',
};

/** sudo, cron and su often leave the administrator's folders out of PATH. */
export function toolEnvironment(): NodeJS.ProcessEnv {
  return { ...process.env, PATH: `${process.env.PATH ?? '/usr/bin:/bin'}:/usr/sbin:/sbin`, LC_ALL: 'C' };
}

/** Runs a system tool and returns its output. A failure is an error that names the tool and quotes it. */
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
      reject(new Error(`${[tool, ...args].join(' ')} failed: ${cause}`));
    }).stdin?.end();
  });
}
