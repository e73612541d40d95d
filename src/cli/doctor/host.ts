import { accessSync, constants } from 'node:fs';
import { join } from 'node:path';
import { toolEnvironment } from '../../daemon/swap/tools.js';
import { readKernelFile } from '../../linux/kernel-files.js';

/** Debian's package names, and the same in Fedora and in Arch. */
const PACKAGES: Readonly<Record<string, readonly [fedora: string, arch: string]>> = {
  'nbd-client': ['nbd', 'nbd'],
  'liblz4-1': ['lz4-libs', 'lz4'],
  'liblzo2-2': ['lzo', 'lzo'],
  'linux-image-generic': ['kernel-modules', 'linux'],
};

/** The host as doctor sees it: files under a root, which a test may replace. */
export class Host {
  constructor(
    readonly root = '/',
    readonly isSuperuser = process.geteuid?.() === 0,
  ) {}

  read(path: string): string | undefined {
    return readKernelFile(join(this.root, path));
  }

  has(path: string, mode = constants.F_OK): boolean {
    try {
      accessSync(join(this.root, path), mode);
      return true;
    } catch {
      return false;
    }
  }

  findTool(name: string): string | undefined {
    const candidates = (toolEnvironment().PATH ?? '').split(':').map((folder) => join('/', folder, name));
    return candidates.find((path) => this.has(path, constants.X_OK));
  }

  asRoot(command: string): string {
    return this.isSuperuser ? command : `sudo ${command}`;
  }

  writeCommand(path: string, value: string): string {
    return this.isSuperuser ? `echo ${value} > ${path}` : `echo ${value} | sudo tee ${path}`;
  }

  installCommand(debianPackage: string): string {
    const [fedora, arch] = PACKAGES[debianPackage] ?? [debianPackage, debianPackage];
    if (this.findTool('dnf')) return this.asRoot(`dnf install ${fedora}`);
    return this.asRoot(this.findTool('pacman') ? `pacman -S ${arch}` : `apt-get install ${debianPackage}`);
  }
}
