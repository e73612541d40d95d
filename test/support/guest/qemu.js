import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { createServer } from 'node:net';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { ARCHITECTURES } from './architectures.js';
import { compiledProgram } from './compile.js';
import { DUMP_SECONDS, isPastDeadline } from './deadline.js';

const BOOT_LIMIT_MS = 240_000;
const KERNEL_ARGUMENTS =
  'quiet panic=-1 sysrq_always_enabled mitigations=off cryptomgr.notests no_timer_check ' +
  'tsc=reliable audit=0 apparmor=0 lsm=capability i8042.nokbd i8042.noaux systemd.show_status=0 ' +
  // With libraries at the same addresses in each process, QEMU need not translate them again.
  'norandmaps';

const escaped = (path) => path.replaceAll(',', ',,');

function qemuCommand({
  architecture,
  memoryMiB,
  lowMemoryMiB,
  cpus,
  kernelPath,
  runFolder,
  shareFolder,
  diskPaths,
  kernelArguments,
  nbdServer,
}) {
  const { emulator, machine, outputDevice, consolePort } = ARCHITECTURES[architecture];
  // The guest reads the host's counter. Left to time it on a busy host, it can be wrong tenfold.
  const tscKilohertz = execFileSync(compiledProgram('tsc-rate'), { encoding: 'utf8' });
  const shared = 'security_model=none,multidevs=remap';
  return [
    [emulator, '-accel', 'tcg,thread=multi', ...machine, '-smp', `${cpus}`, '-m', `${memoryMiB}`],
    lowMemoryMiB ? ['-machine', `max-ram-below-4g=${lowMemoryMiB}M`] : [],
    ['-nodefaults', '-display', 'none', '-no-reboot'],
    ['-kernel', kernelPath, '-initrd', join(runFolder, 'initramfs')],
    [
      '-append',
      `console=${consolePort} ${KERNEL_ARGUMENTS} tsc_early_khz=${tscKilohertz} ${kernelArguments}`,
    ],
    ['-chardev', `socket,id=output,path=${escaped(join(runFolder, 'output'))}`],
    ['-serial', 'mon:stdio', ...outputDevice],
    ['-virtfs', `local,path=/,mount_tag=host,readonly=on,${shared}`],
    ['-virtfs', `local,path=${escaped(shareFolder)},mount_tag=share,${shared}`],
    ...diskPaths.map((path) => ['-drive', `file=${escaped(path)},format=raw,if=virtio,cache=unsafe`]),
    nbdServer
      ? [
          '-nic',
          `user,model=virtio-net-pci,restrict=on,guestfwd=tcp:10.0.2.100:10809-cmd:${escaped(nbdServer)}`,
        ]
      : [],
  ].flat();
}

/** Asks the kernel, by a serial break and a key each, for its log, memory, blocked tasks and busy CPUs. */
async function requestEvidence(qemu, consoleLength) {
  const keys = '8Rmwl';
  for (const key of keys) {
    const lastLookMs = performance.now() + (DUMP_SECONDS / keys.length - 1) * 1000;
    qemu.stdin.write('\x01b');
    await sleep(300);
    qemu.stdin.write(key);
    for (let seen = -1; seen !== consoleLength() && performance.now() < lastLookMs;) {
      seen = consoleLength();
      await sleep(1000);
    }
  }
}

/** One boot. `hang` says which limit ended it, if one did. */
export async function boot(machine, { timeoutSeconds, stallSeconds, onOutput, onConsole }) {
  const result = { output: '', console: '', started: false, hang: undefined };
  const bootedAtMs = performance.now();
  let progressAtMs = bootedAtMs;
  let outputEnded;
  const server = createServer((socket) => {
    outputEnded = once(socket, 'close');
    socket.setEncoding('utf8').on('data', (text) => {
      progressAtMs = performance.now();
      result.output += text;
      onOutput(text);
    });
  });
  await once(server.listen(join(machine.runFolder, 'output')), 'listening');

  // With a parent-death signal, no guest outlives a test that was killed.
  const qemu = spawn('setpriv', ['--pdeathsig', 'KILL', ...qemuCommand(machine)]);
  qemu.stdin.on('error', () => {});
  for (const stream of [qemu.stdout, qemu.stderr]) {
    stream.setEncoding('utf8').on('data', (raw) => {
      const text = raw.replaceAll('\r', '');
      result.console += text;
      onConsole(text);
      if (result.started || !result.console.includes('guest: started')) return;
      result.started = true;
      progressAtMs = performance.now();
    });
  }

  const overdue = (nowMs) => {
    if (isPastDeadline()) return "not finished by the test runner's deadline";
    if (nowMs - bootedAtMs > timeoutSeconds * 1000) return `not finished after ${timeoutSeconds} s`;
    if (!result.started) return nowMs - bootedAtMs > BOOT_LIMIT_MS ? 'did not boot' : undefined;
    return nowMs - progressAtMs > stallSeconds * 1000 ? `no output for ${stallSeconds} s` : undefined;
  };
  const watchdog = setInterval(async () => {
    result.hang = overdue(performance.now());
    if (!result.hang) return;
    clearInterval(watchdog);
    await requestEvidence(qemu, () => result.console.length);
    qemu.kill('SIGKILL');
  }, 1000);

  try {
    await once(qemu, 'close');
    await outputEnded;
  } finally {
    clearInterval(watchdog);
    await new Promise((resolve) => server.close(resolve));
  }
  return result;
}
