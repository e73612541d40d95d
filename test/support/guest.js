import { spawnSync } from 'node:child_process';
import * as fs from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join, resolve } from 'node:path';
import { ARCHITECTURES } from './guest/architectures.js';
import { compiledProgram } from './guest/compile.js';
import { isPastDeadline } from './guest/deadline.js';
import { archiveOf, kernelFolder } from './guest/kernel.js';
import { summarizeHang } from './guest/hang-summary.js';
import { boot } from './guest/qemu.js';
import { fetchSystem } from './guest/system.js';
import { toolEnvironment } from './guest/tools.js';

export const checkoutFolder = resolve(import.meta.dirname, '../..');

/** The status of a run whose script never ended, or whose guest never powered off. */
export const HUNG = 124;

const BOOT_ATTEMPTS = 3;
const TOOLS = ['busybox', 'cpio', 'depmod', 'xz', 'dpkg-deb', 'nbd-client'];

/** For tap's `skip` option: why no guest can run here, or false. In CI nothing is skipped. */
export function guestSkipReason(architecture = 'amd64') {
  if (process.env.CI) return false;
  if (process.arch !== 'x64') return "the guest runs the host's programs, and so needs an x86-64 host";
  const isMissing = (tool) => spawnSync('sh', ['-c', `command -v ${tool}`], { env: toolEnvironment }).status;
  const { emulator, compiler, packages } = ARCHITECTURES[architecture];
  const missing = [emulator, compiler, ...TOOLS].filter(isMissing);
  const remedy = architecture === 'amd64' ? 'scripts/test installs them' : `apt-get install ${packages}`;
  return missing.length > 0 && `the guest needs ${missing.join(', ')}: ${remedy}`;
}

function writeInitramfs(runFolder, script, settings) {
  const root = join(runFolder, 'root');
  const quoted = (value) => `'${value.replaceAll("'", "'\\''")}'`;
  const assignments = Object.entries(settings).map(([name, value]) => `${name}=${quoted(value)}\n`);
  fs.mkdirSync(join(root, 'guest'), { recursive: true });
  fs.writeFileSync(join(root, 'guest/settings'), assignments.join(''));
  fs.writeFileSync(join(root, 'guest/script.sh'), script);
  fs.copyFileSync(join(import.meta.dirname, 'guest/main.sh'), join(root, 'guest/main.sh'));
  fs.copyFileSync(join(import.meta.dirname, 'guest/init.sh'), join(root, 'init'));
  fs.chmodSync(join(root, 'init'), 0o755);
  const base = fs.readFileSync(join(settings.kernel_folder, 'initramfs'));
  fs.writeFileSync(join(runFolder, 'initramfs'), Buffer.concat([base, archiveOf(root)]));
}

function createDisk(path, sizeMiB) {
  fs.writeFileSync(path, '');
  fs.truncateSync(path, sizeMiB * 2 ** 20);
  return path;
}

/**
 * Runs a bash script as root in a throw-away, emulated Debian guest with the real nbd, zram and FUSE drivers.
 * The guest sees the host's files, but what it changes stays in its RAM, except under $SHARE. It reaches no
 * network. `node`, `memory-hog` and `scattered-load` are on its PATH. A guest with a `system` has that
 * one's files, Node.js and kernel instead, and of the host's only the checkout.
 *
 * Resolves to `{ status, output, console, hang, seconds }`: the script's exit status or HUNG, what it printed,
 * what the kernel printed (with dumps of tasks and memory after a hang), and why the run counts as hung.
 */
export async function runInGuest(script, options = {}) {
  const {
    memoryMiB = 1024,
    lowMemoryMiB, // The rest lies above 4 GiB, in a zone of its own, as on a large x86 host.
    cpus = 2,
    timeoutSeconds = 900,
    stallSeconds = 300, // This long without output is a hang.
    systemd = false, // Boot systemd, run the script as a unit, and power off through systemd.
    disksMiB = [], // Empty disks: /dev/vda, /dev/vdb and so on.
    diskImages = [], // Files of the caller's for the disks after those, to keep between boots.
    nbdServer, // A command that serves NBD on its input and output. The guest's eth0 reaches only that, at 10.0.2.100.
    share, // A host folder that the guest can write to, at the same path, which is also $SHARE.
    cwd = checkoutFolder,
    system, // One of SYSTEMS.
    kernel, // As for kernelFolder.
    kernelArguments = '',
    logPath, // Gets output and console as they come.
    onOutput = () => {},
  } = options;
  if (isPastDeadline()) throw new Error("no guest can boot: the test runner's deadline has passed");
  const startedAtMs = performance.now();
  const runFolder = fs.mkdtempSync(join(fs.realpathSync(tmpdir()), 'uzram-guest-'));
  try {
    fs.mkdirSync(share ?? join(runFolder, 'share'), { recursive: true });
    const shareFolder = fs.realpathSync(share ?? join(runFolder, 'share'));
    const { architecture = 'amd64', root = '', kernel: ownKernel } = system ? fetchSystem(system) : {};
    const loadFolders = ['memory-hog', 'scattered-load'].map((name) =>
      dirname(compiledProgram(name, architecture)),
    );
    const programFolders = system ? loadFolders : [...loadFolders, dirname(process.execPath)];
    const kernelFiles = fs.realpathSync(kernelFolder(kernel ?? ownKernel, root));
    writeInitramfs(runFolder, script, {
      SHARE: shareFolder,
      system_root: root,
      host_folders: system ? [checkoutFolder, ...loadFolders].join(':') : '',
      output_port: ARCHITECTURES[architecture].outputPort,
      kernel_folder: kernelFiles,
      start_folder: resolve(cwd),
      guest_path: [...programFolders, '/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin'].join(
        ':',
      ),
      with_systemd: systemd ? 'yes' : '',
    });
    const diskPaths = disksMiB.map((sizeMiB, index) => createDisk(join(runFolder, `disk${index}`), sizeMiB));
    const kernelPath = join(kernelFiles, 'kernel');
    const machine = {
      architecture,
      memoryMiB,
      lowMemoryMiB,
      cpus,
      kernelPath,
      runFolder,
      shareFolder,
      diskPaths: [...diskPaths, ...diskImages],
      kernelArguments,
      nbdServer,
    };

    if (logPath) {
      fs.mkdirSync(dirname(logPath), { recursive: true });
      fs.writeFileSync(logPath, '');
    }
    const log = (text) => logPath && fs.appendFileSync(logPath, text);
    const watch = {
      timeoutSeconds,
      stallSeconds,
      onConsole: log,
      onOutput: (text) => (log(text), onOutput(text)),
    };

    // QEMU 7.2 with two CPUs now and then crashes the kernel while it patches itself in early boot.
    let run = await boot(machine, watch);
    for (let attempt = 1; !run.started && attempt < BOOT_ATTEMPTS && !isPastDeadline(); attempt++)
      run = await boot(machine, watch);
    if (!run.started) throw new Error(`the guest does not boot:\n${run.console}`);

    const status = /guest: exit (\d+)/.exec(run.console)?.[1];
    const endedWell = status !== undefined && run.console.includes('reboot: Power down');
    const hang = endedWell ? undefined : (run.hang ?? 'the guest died');
    if (hang) console.error(summarizeHang({ ...run, hang }));
    const seconds = (performance.now() - startedAtMs) / 1000;
    return {
      status: endedWell ? Number(status) : HUNG,
      output: run.output,
      console: run.console,
      hang,
      seconds,
    };
  } finally {
    fs.rmSync(runFolder, { recursive: true, force: true });
  }
}
