// Import this before anything from dist. From then on /proc, /sys, /dev, /run and the tools are fakes.

import { useKernel } from './host-calls.js';
import { once } from 'node:events';
import * as fs from 'node:fs';
import { createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { basename, join } from 'node:path';
import { findControlPath, findControlSocketPath, LOCK_SUFFIX } from '../../dist/config/paths.js';
import { findAttachments, recordAttachment } from '../../dist/host/attachments.js';
import { tryLockFile } from '../../dist/linux/files.js';
import { hostPageBytes } from '../../dist/linux/memory.js';
import { fakeHost } from './fake-host.js';

export const MIB = 2 ** 20;
export const DEVICE_BYTES = 64 * MIB;
/** What the host has set before uzram changes anything. */
export const OWN_SYSCTLS = { min_free_kbytes: 1000, 'page-cluster': 3 };

const DAEMON_PID = process.pid;
const CGROUP_MOUNT = '20 1 0:20 / /sys/fs/cgroup rw - cgroup2 cgroup2 rw';
const errorOf = (code, message = code) => Object.assign(new Error(message), { code });
const valueAfter = (args, option) => args[args.indexOf(option) + 1];

/** A tool, or a call of the daemon's, that fails with this message. */
export const failing =
  (message, code = 1) =>
  () => {
    throw errorOf(code, message);
  };

/** Each returns its output, or throws it with the exit status as `code`. */
const toolsOf = (kernel) => ({
  modprobe: (name) => kernel.put({ [`sys/module/${name}/refcnt`]: '0\n' }),
  'nbd-client'(...args) {
    if (args[0] === '-d') return kernel.disconnect(args[1]);
    const path = `/dev/${basename(args[2])}`;
    if (kernel.devices.get(path)?.id !== undefined) throw errorOf(1, 'Failed to setup device');
    kernel.connect(path, valueAfter(args, '-name'));
  },
  blkid: (...args) => kernel.signatures[kernel.deviceAt(args.at(-1)).exportName] ?? failing('', 2)(),
  mkswap: (...args) => void (kernel.signatures[kernel.deviceAt(args.at(-1)).exportName] = 'swap'),
  blkdiscard: (path) => void delete kernel.signatures[kernel.deviceAt(path).exportName],
  swapon(...args) {
    const node = args.at(-1);
    if (!fs.existsSync(node) || kernel.signatures[kernel.deviceAt(node).exportName] !== 'swap')
      throw errorOf(1, 'read swap header failed');
    kernel.change(node, { swap: { node, priority: valueAfter(args, '--priority') } });
  },
  swapoff: (path) => kernel.change(path, { swap: undefined }),
  umount: (...args) => kernel.change(args.at(-1), { mountPoint: undefined }),
  systemctl: () => 'running\n',
  // These two run the command that follows their own arguments.
  chrt: (policy, priority, tool, ...args) => kernel.tools[tool](...args),
  timeout: (seconds, tool, ...args) => kernel.tools[tool](...args),
});

/** The calls of the daemon's control socket. One that is missing is refused as by an earlier release. */
const callsOf = (kernel) => ({
  transport: () => 'nbd',
  attach: ({ exportName }) => kernel.attached(kernel.freeUblkPath(), exportName),
  detach: ({ path }) => kernel.disconnect(path),
});

class FakeKernel {
  /**
   * By path: `id` and `exportName` while it is attached, `swap` (`{ node, priority, usedBytes }`), `mountPoint`,
   * `isClaimed` for a use that /proc does not show, and `reads`, which is 'work', 'fail' or 'wait'.
   */
  devices = new Map();
  /** What blkid finds, by export. */
  signatures = {};
  /** Each tool that was run, with its arguments, and each call that the daemon got. */
  commands = [];
  tools = toolsOf(this);
  calls = callsOf(this);
  /** What the daemon says of itself. */
  description = { pid: DAEMON_PID, harden: true, allowUnsafeSwap: false };
  /** The devices in its snapshot. */
  exports = [];
  isRealTime = false;
  /** What each watchdog thread was given. None of them runs. */
  watchdogs = [];
  #lastId = 100;

  constructor(host, folder) {
    Object.assign(this, host, { folders: [host.root, folder], socketPath: join(folder, 'nbd.sock') });
    for (const [name, value] of Object.entries(OWN_SYSCTLS)) this.setSysctl(name, value);
    this.setFreeBytes(512 * MIB);
    this.setHardening();
    this.#publish();
  }

  read(path) {
    return fs.readFileSync(join(this.root, path), 'utf8').trim();
  }

  has(path) {
    return fs.existsSync(join(this.root, path));
  }

  remove(path) {
    fs.rmSync(join(this.root, path), { recursive: true, force: true });
  }

  get sysctls() {
    const names = Object.keys(OWN_SYSCTLS);
    return Object.fromEntries(names.map((name) => [name, Number(this.read(`proc/sys/vm/${name}`))]));
  }

  setSysctl(name, value) {
    this.put({ [`proc/sys/vm/${name}`]: `${value}\n` });
  }

  setFreeBytes(bytes) {
    this.freeBytes = bytes;
    const kib = bytes / 1024;
    this.put({ 'proc/meminfo': `MemTotal: 1048576 kB\nMemFree: ${kib} kB\nMemAvailable: ${kib} kB\n` });
  }

  /** What /proc shows of the daemon: every step is in effect, but those that are given as false. */
  setHardening({ realTime = true, oomImmunity = true } = {}) {
    const fields = Object.assign(Array(50).fill(0), { 0: 'S', 6: 0x80000, 38: realTime ? 2 : 0 });
    this.put({
      [`proc/${DAEMON_PID}/task/${DAEMON_PID}/stat`]: `${DAEMON_PID} (node) ${fields.join(' ')}\n`,
      [`proc/${DAEMON_PID}/oom_score_adj`]: oomImmunity ? '-1000\n' : '0\n',
      [`proc/${DAEMON_PID}/status`]: 'VmLck: 65536 kB\n',
      [`proc/${DAEMON_PID}/cgroup`]: '0::/uzram\n',
      'sys/fs/cgroup/uzram/memory.swap.max': '0\n',
    });
  }

  /** The paths of the devices that are attached, to any server. */
  get connected() {
    return [...this.devices].flatMap(([path, { id }]) => (id === undefined ? [] : path));
  }

  get swaps() {
    return [...this.devices].flatMap(([path, { swap }]) => (swap ? path : []));
  }

  /** The exports of our socket's attachments, by device. */
  get recorded() {
    return Object.fromEntries(findAttachments(this.socketPath).map((each) => [each.path, each.exportName]));
  }

  /** The commands so far that start with one of these words. */
  ran(...tools) {
    return this.commands.filter((command) => tools.includes(command.split(' ')[0]));
  }

  /** By its own node or its alias. */
  deviceAt(node) {
    return this.devices.get(`/dev/${basename(node)}`);
  }

  freeUblkPath() {
    for (let index = 0; ; index++) if (!this.devices.has(`/dev/ublkb${index}`)) return `/dev/ublkb${index}`;
  }

  /** Makes the device if it is new. */
  change(node, changes = {}) {
    const name = basename(node);
    if (!this.deviceAt(node)) {
      this.devices.set(`/dev/${name}`, { reads: 'work' });
      const queue = { scheduler: 'mq-deadline', rotational: 1, max_sectors_kb: 1280, nr_requests: 256 };
      for (const [file, value] of Object.entries(queue))
        this.put({ [`sys/block/${name}/queue/${file}`]: `${value}\n` });
      this.put({ [`dev/${name}`]: '', [`sys/class/block/${name}/uevent`]: '' });
    }
    Object.assign(this.deviceAt(node), changes);
    this.#publish();
  }

  /** Attaches a device and records nothing, as for another server. */
  connect(path, exportName, state = {}) {
    this.change(path, { id: ++this.#lastId, exportName, reads: 'work', ...state });
  }

  /** A device that an earlier command has attached to our socket. Returns its path. */
  attached(path, exportName, state = {}) {
    this.connect(path, exportName, state);
    if (state.swap) this.signatures[exportName] = 'swap';
    recordAttachment(this.socketPath, { path, attachmentId: this.#lastId, exportName });
    return path;
  }

  disconnect(path) {
    // The attachment of an NBD device lasts for as long as someone has it open.
    const { swap, mountPoint } = this.deviceAt(path);
    if (swap || mountPoint) return this.change(path, { reads: 'fail' });
    if (!path.includes('ublk')) return this.change(path, { id: undefined, exportName: undefined });
    this.devices.delete(path);
    for (const folder of ['dev', 'sys/block', 'sys/class/block']) this.remove(`${folder}/${basename(path)}`);
  }

  /** For host-calls.js. */
  open(path, flags) {
    const { swap, mountPoint, isClaimed, reads } = this.deviceAt(path);
    if (flags & fs.constants.O_EXCL && (swap || mountPoint || isClaimed)) throw errorOf('EBUSY');
    const read = async (buffer, offset, length) => {
      if (reads === 'fail') throw errorOf('EIO');
      return reads === 'wait' ? new Promise(() => {}) : { bytesRead: length };
    };
    return { read, close: async () => {} };
  }

  /** For host-calls.js. Undefined for a tool that is not installed. */
  async run([program, ...args]) {
    const tool = program === process.execPath ? 'node' : program;
    if (!this.tools[tool]) return undefined;
    this.commands.push([tool, ...args].join(' '));
    try {
      return { status: 0, output: (await this.tools[tool](...args)) ?? '' };
    } catch (error) {
      return { status: Number.isInteger(error.code) ? error.code : 1, output: error.message };
    }
  }

  /** The daemon's lock and its control socket. */
  async startDaemon() {
    const lock = await tryLockFile(this.socketPath + LOCK_SUFFIX);
    const server = createServer((client) =>
      client.once('data', (line) => {
        const replies = this.#answer(JSON.parse(line));
        client.end(replies.map((reply) => `${JSON.stringify(reply)}\n`).join(''));
      }),
    );
    await once(server.listen(findControlSocketPath(findControlPath(this.socketPath))), 'listening');
    this.stopDaemon = () => {
      if (!server.listening) return;
      server.close();
      fs.closeSync(lock.fd);
    };
  }

  /** A call that throws ECONNRESET gets no reply at all. */
  #answer({ command, name, parameters }) {
    const devices = this.exports.map((device) => ({ kind: 'device', device }));
    if (command === 'snapshot')
      return [{ kind: 'daemon', daemon: this.description }, ...devices, { kind: 'done' }];
    this.commands.push(['call', name, ...Object.values(parameters)].join(' '));
    try {
      const call = this.calls[name] ?? failing('unknown call', 'EPROTO');
      return [{ kind: 'result', result: call(parameters) }, { kind: 'done' }];
    } catch ({ code, message }) {
      return code === 'ECONNRESET' ? [] : [{ kind: 'error', code, message }];
    }
  }

  #publish() {
    const [swaps, mounts] = [['Filename Type Size Used Priority'], [CGROUP_MOUNT]];
    for (const [path, { id, swap, mountPoint }] of this.devices) {
      const folder = `sys/block/${basename(path)}`;
      const idFile = `${folder}/${path.includes('ublk') ? 'diskseq' : 'pid'}`;
      this.put({ [`${folder}/size`]: `${id === undefined ? 0 : DEVICE_BYTES / 512}\n` });
      if (id === undefined) this.remove(idFile);
      else this.put({ [idFile]: `${id}\n` });
      if (mountPoint) mounts.push(`30 1 43:0 / ${mountPoint} rw - ext4 ${path} rw`);
      if (!swap) continue;
      const { node = path, usedBytes = 0, priority = 100 } = swap;
      swaps.push(
        `${node} partition ${(DEVICE_BYTES - hostPageBytes) / 1024} ${usedBytes / 1024} ${priority}`,
      );
    }
    this.put({ 'proc/swaps': `${swaps.join('\n')}\n`, 'proc/self/mountinfo': `${mounts.join('\n')}\n` });
  }
}

/** A host with NBD and ublk, no device yet, and a hardened daemon that answers beside `socketPath`. One at a time. */
export async function fakeKernel(t) {
  const host = fakeHost(t, {
    'dev/null': '',
    'proc/sys/kernel/random/boot_id': 'boot\n',
    'proc/sysrq-trigger': '',
    'run/other': '',
  });
  // The root's own path is too long for a socket.
  const folder = fs.mkdtempSync(join(tmpdir(), 'uzram-test-'));
  const kernel = new FakeKernel(host, folder);
  useKernel(t, kernel);
  await kernel.startDaemon();
  t.teardown(() => {
    kernel.stopDaemon();
    for (const { sysrqFd } of kernel.watchdogs) fs.closeSync(sysrqFd);
    fs.rmSync(folder, { recursive: true });
  });
  return kernel;
}
