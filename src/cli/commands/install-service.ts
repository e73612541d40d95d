import { spawnSync } from 'node:child_process';
import { statSync } from 'node:fs';
import { dirname, join, resolve } from 'node:path';
import type { Command } from 'commander';
import { CommandError, EXIT_FAILURE } from '../errors.js';
import { examples } from '../format.js';

interface InstallOptions {
  readonly uninstall?: boolean;
  readonly destdir?: string;
}

const PACKAGE_FOLDER = resolve(import.meta.dirname, '../../..');
const DEBIAN_PACKAGE_FOLDER = '/usr/lib/uzram';
const WRITABLE_BY_ALL = 0o002;

/** The nearest of a path and its parents that someone other than root can change. */
function findUnprotected(path: string): string | undefined {
  const { uid, mode } = statSync(path);
  if (uid !== 0 || (mode & WRITABLE_BY_ALL) !== 0) return path;
  return path === '/' ? undefined : findUnprotected(dirname(path));
}

function installService({ uninstall, destdir }: InstallOptions): void {
  if (PACKAGE_FOLDER === DEBIAN_PACKAGE_FOLDER) {
    throw new CommandError('this copy came with its service: systemctl enable --now uzram', EXIT_FAILURE);
  }
  const args = ['--units-only', '--node', process.execPath];
  if (destdir !== undefined) args.push('--destdir', destdir);
  if (uninstall) args.push('--uninstall');
  const script = join(PACKAGE_FOLDER, 'scripts/install');
  const { status, stderr, error } = spawnSync('/bin/sh', [script, ...args], {
    stdio: ['ignore', 'inherit', 'pipe'],
    encoding: 'utf8',
  });
  if (error) throw error;
  process.stderr.write(stderr.replace(/^scripts\/install:/gm, 'uzram:'));
  process.exitCode = status ?? EXIT_FAILURE;

  const unprotected = findUnprotected(PACKAGE_FOLDER) ?? findUnprotected(process.execPath);
  if (status === 0 && !uninstall && unprotected !== undefined) {
    process.stderr.write(
      `uzram: warning: the service runs as root from ${unprotected}, which other users can change. ` +
        'It is safer to install Node.js and uzram as root, and then run this again.\n',
    );
  }
}

export function registerInstallService(program: Command): void {
  program
    .command('install-service')
    .summary('install the systemd service for this copy of uzram')
    .description(
      'Install systemd units that run this copy of uzram where it lies, and /etc/uzram.conf unless you have ' +
        'edited one. It needs root, and starts nothing.',
    )
    .option('--uninstall', 'stop the service and remove its units')
    .option('--destdir <dir>', 'write under this folder, and leave the host alone')
    .addHelpText('after', examples('sudo uzram install-service && sudo systemctl enable --now uzram'))
    .action(installService);
}
