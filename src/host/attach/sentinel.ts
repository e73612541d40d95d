import { closeSync, writeSync } from 'node:fs';
import { basename } from 'node:path';
import { runWithoutForking } from '../../linux/exec.js';
import { readKernelFile } from '../../linux/kernel-files.js';
import { failureOf, fcntl, libc } from '../../linux/libc.js';
import type { AttachmentRecord } from './attachments.js';

const O_CLOEXEC = 0o2000000;
const F_SETFD = 2;

const pipe2 = libc.func('int pipe2(_Out_ int *, int)') as (fds: Int32Array, flags: number) => number;

const SCRIPT = `trap "" HUP INT QUIT TERM
while read -r attachment; do attachments="$attachments $attachment"; done
for attachment in $attachments; do
  name=\${attachment%:*}
  read -r pid <"/sys/block/$name/pid" && [ "$pid" = "\${attachment#*:}" ] && nbd-client -d "/dev/$name"
done`;

/**
 * When a server dies, the kernel fails new requests, but those under way wait for ever unless the device has a
 * timeout, and a timeout would also cut off a daemon that is merely slow. This shell outlives the daemon, sees
 * its input end, and disconnects the devices, which fails them all. It keeps the daemon's hardening on purpose.
 */
export class Sentinel {
  private readonly pipe = new Int32Array(2);
  private pid: string | undefined;

  constructor() {
    if (pipe2(this.pipe, O_CLOEXEC) !== 0) throw failureOf('pipe2');
    fcntl(this.pipe[0], F_SETFD, 0);
  }

  get isAlive(): boolean {
    return this.pid !== undefined && /\) [^ZX]/.test(readKernelFile(`/proc/${this.pid}/stat`) ?? '');
  }

  /** A new shell knows of no device. */
  async start(): Promise<void> {
    const redirections = `</proc/self/fd/${this.pipe[0]} >/dev/null 2>&1`;
    const command = `setsid /bin/sh -c '${SCRIPT}' uzram-sentinel ${redirections}`;
    this.pid = (await runWithoutForking(`cd /; PATH=$PATH:/usr/sbin:/sbin ${command} & echo $!`)).trim();
  }

  watch({ path, clientPid }: AttachmentRecord): void {
    writeSync(this.pipe[1], `${basename(path)}:${clientPid}\n`);
  }

  /** Makes it disconnect what is still attached, and end. */
  release(): void {
    for (const fd of this.pipe) closeSync(fd);
  }
}
